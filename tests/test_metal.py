"""Every portable kernel compiles within Metal's capabilities. Vulkan's compiler stands in."""

from pathlib import Path

import numpy as np
import pytest
from support.commands import run_python

PROGRAM = r"""
import pkgutil, re
from importlib import import_module
import taichi as ti
import taichi_svo
from taichi_svo import kernels
from taichi_svo.runtime.decorators import kernels_in
from taichi_svo.runtime import program
from taichi_svo.voxelize.kernels import fields, stores

ti.init(arch=ti.vulkan, enable_fallback=False)
tree = taichi_svo.from_coords([(1, 2, 3)], colors=[(1, 0, 0)])
model, distances = tree.to_device(), taichi_svo.distance_field(tree).to_device()

@ti.kernel
def embedded(out: ti.types.ndarray(ti.f32, 1)):
    for i in out:
        point, voxel = ti.math.vec3(out[i]), kernels.morton_decode(i)
        out[i] = model.raycast(point, point).color.x + model.contains(voxel)
        out[i] += distances.trilinear(point) + distances.tetrahedral(point)
        out[i] += kernels.morton_encode(voxel)
        out[i] += kernels.triangle_overlaps_voxel(voxel, voxel * 2, voxel + i, voxel, i)

@ti.kernel
def with_f64(out: ti.types.ndarray(ti.f32, 1)):
    out[0] = ti.f32(ti.sqrt(ti.f64(out[1])))

ti.sync()
program.current_arch = lambda: "metal"
flat_array = fields.ArrayForm(False, fields.Triples.FLAT)
ours = {fields.snap_kernel(flat_array, flat_array)}
ours.update(vars(fields.field_kernels(True, "i32")).values())
for module in pkgutil.walk_packages(taichi_svo.__path__, "taichi_svo."):
    # Those with bytes, halves or doubles always run on the CPU, and activation is for CUDA.
    on_the_host = r"\.(meshes|vdb|activation|compact_kernels|mask_kernels|labels)\b"
    is_portable = not re.search(on_the_host, module.name)
    if re.search(r"kernels(\.|$)", module.name) and is_portable:
        ours.update(kernels_in(import_module(module.name)))
found = {embedded, *(kernel.for_taichi for kernel in ours)}
words, flat, cube = ti.ndarray(ti.i32, 4), ti.field(ti.i32, 4), ti.field(ti.i32, (4, 4, 4))
examples = {"store": stores.PortableStore(), "vertices": ti.ndarray(ti.f32, 3)}
examples |= dict.fromkeys(["source", "target", "values", "faces"], words)

caps = ti.DeviceCapability
module = ti.aot.Module(caps=[
    caps.spirv_version_1_3, caps.spirv_has_int8, caps.spirv_has_int16, caps.spirv_has_int64,
    caps.spirv_has_float16, caps.spirv_has_subgroup_basic, caps.spirv_has_subgroup_vote,
    caps.spirv_has_subgroup_ballot, caps.spirv_has_subgroup_arithmetic,
])
for kernel in found:
    kernel._primal.reset()  # some have been translated for Vulkan
    examples["field"] = flat if kernel.__name__ == "_load" else cube
    given = {}
    for argument in kernel._primal.arguments:
        kind = argument.annotation
        if isinstance(kind, ti.types.ndarray) and kind.dtype is not None:
            given[argument.name] = ti.ndarray(kind.dtype, 4)
        elif isinstance(kind, (ti.types.ndarray, ti.template)):
            given[argument.name] = examples[argument.name]
    module.add_kernel(kernel, given)
module.save(".")
print("compiled", len(found))
try:
    module.add_kernel(with_f64)
except RuntimeError:
    print("f64 is rejected")
"""
_TYPE_INT, _ATOMICS, _FLOAT_ATOMICS = 21, {227, *range(229, 243)}, {230, 5614, 5615, 6035}


_LOCAL_SIZE = 16, [17]  # an OpExecutionMode, and its mode


def _instructions(path):
    words, position = np.fromfile(path, "<u4").tolist(), 5
    while position < len(words):
        yield words[position] & 0xFFFF, words[position + 1 : position + 6]
        position += words[position] >> 16


@pytest.mark.parametrize("backend", ["vulkan"], indirect=True)
@pytest.mark.slow
def test_kernels_fit_metal(backend):
    output = run_python(PROGRAM).stdout
    assert int(output.split("compiled")[1].split()[0]) > 25 and "f64 is rejected" in output
    # The capability list does not catch 64-bit atomics, or float ones done by compare-and-swap.
    atomics = 0
    for shader in Path().glob("*.spv"):
        instructions = list(_instructions(shader))
        narrow = {args[0] for code, args in instructions if code == _TYPE_INT and args[1] == 32}
        assert not any(code in _FLOAT_ATOMICS for code, _ in instructions), shader
        result_types = [args[0] for code, args in instructions if code in _ATOMICS]
        assert narrow.issuperset(result_types), shader
        atomics += len(result_types)
        # Each atomic comes with a barrier there, which is safe only in a group of one thread.
        sizes = [args[2:] for code, args in instructions if (code, args[1:2]) == _LOCAL_SIZE]
        assert not result_types or sizes == [[1, 1, 1]], shader
    assert atomics > 5
