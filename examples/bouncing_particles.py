"""Particles fall on a voxelized model, and bounce off it inside our own kernel."""

import taichi as ti
from knot import knot

import taichi_svo

COUNT, STEPS, DT, GRAVITY, BOUNCE = 20_000, 300, 0.005, 9.81, 0.6

ti.init(arch=ti.cpu)  # or ti.gpu: taichi-svo joins whichever runs
tree = taichi_svo.build(knot(), grid_size=256, solid=True, geometry_only=True)
model = tree.to_device()
gap = 0.01 * tree.voxel_size

positions = ti.Vector.field(3, ti.f32, COUNT)
velocities = ti.Vector.field(3, ti.f32, COUNT)


@ti.kernel
def scatter():  # type: ignore[no-untyped-def]
    for i in positions:
        positions[i] = [7 * ti.random() - 3.5, 4 + ti.random(), 3 * ti.random() - 1.5]


@ti.kernel
def advance() -> ti.i32:
    bounces = 0
    for i in positions:
        velocities[i].y -= GRAVITY * DT
        hit = model.raycast(positions[i], velocities[i])
        if hit.distance <= velocities[i].norm() * DT + gap:
            velocities[i] -= (1 + BOUNCE) * velocities[i].dot(hit.normal) * hit.normal
            bounces += 1
        else:
            positions[i] += velocities[i] * DT
    return bounces


@ti.kernel
def count_inside() -> ti.i32:
    inside = 0
    for i in positions:
        if model.contains(ti.floor(model.to_grid(positions[i]), ti.i32)):
            inside += 1
    return inside


scatter()
bounces = sum(advance() for _ in range(STEPS))
print(f"{bounces} bounces, {count_inside()} particles inside the model")
