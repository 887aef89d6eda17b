"""A mesh deforms on the device, and is voxelized into our own sparse SNode every frame."""

import numpy as np
import taichi as ti
from knot import knot

import taichi_svo

SIZE, FRAMES = 256, 10

ti.init(arch=ti.cpu)  # or ti.cuda; Vulkan and Metal need a dense field
mesh = knot(rings=240, sides=24)
rest = ti.Vector.field(3, ti.f32, len(mesh.vertices))
vertices = ti.Vector.field(3, ti.f32, len(mesh.vertices))
faces = ti.Vector.field(3, ti.i32, len(mesh.faces))
rest.from_numpy(mesh.vertices.astype(np.float32))
faces.from_numpy(mesh.faces.astype(np.int32))

occupied = ti.field(ti.i32)
blocks = ti.root.pointer(ti.ijk, SIZE // 8)
blocks.dense(ti.ijk, 8).place(occupied)
voxelizer = taichi_svo.FieldVoxelizer(occupied, origin=(-5, -5, -5), voxel_size=10 / SIZE)


@ti.kernel
def deform(time: ti.f32):  # type: ignore[no-untyped-def]
    for i in rest:
        vertices[i] = rest[i] * (1 + 0.2 * ti.sin(time + rest[i].y))


@ti.kernel
def count_voxels() -> ti.i32:
    count = 0
    for cell in ti.grouped(occupied):
        count += occupied[cell]
    return count


for frame in range(FRAMES):
    deform(0.5 * frame)
    blocks.deactivate_all()
    voxelizer.voxelize(vertices, faces)
    print(f"frame {frame}: {count_voxels()} voxels")
