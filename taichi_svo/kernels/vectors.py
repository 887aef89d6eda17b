"""32-bit vectors. Those of ``ti.math`` change their type with the host program's defaults."""

from taichi_svo.runtime.decorators import while_translating
from taichi_svo.runtime.language import IVec3, Vec3, ti


@while_translating
def vec3(*components: object) -> Vec3:
    return ti.types.vector(3, ti.f32)(*components)


@while_translating
def ivec3(*components: object) -> IVec3:
    return ti.types.vector(3, ti.i32)(*components)
