"""Particles fall on a model and slide off it, led by the gradient of its distance field."""

import taichi as ti
from knot import knot

import taichi_svo

COUNT, STEPS, DT, GRAVITY, RADIUS = 20_000, 500, 0.003, 9.81, 0.03

ti.init(arch=ti.cpu)  # or ti.gpu: taichi-svo joins whichever runs
band = taichi_svo.distance_field(knot(300, 48), 128, band=3, solid=True)
assert isinstance(band, taichi_svo.SparseDistanceField)
field = band.to_device()

positions = ti.Vector.field(3, ti.f32, COUNT)
velocities = ti.Vector.field(3, ti.f32, COUNT)
slid = ti.field(ti.f32, COUNT)


@ti.kernel
def scatter():  # type: ignore[no-untyped-def]
    for i in positions:
        positions[i] = [7 * ti.random() - 3.5, 3.7 + 0.3 * ti.random(), 3 * ti.random() - 1.5]


@ti.kernel
def advance() -> ti.i32:
    inside = 0
    for i in positions:
        velocities[i].y -= GRAVITY * DT
        positions[i] += velocities[i] * DT
        gap = field.trilinear(positions[i]) - RADIUS
        if gap < 0:  # back onto the surface, keeping only the speed along it
            normal = field.gradient(positions[i]).normalized(1e-6)
            positions[i] -= gap * normal
            velocities[i] -= ti.min(velocities[i].dot(normal), 0) * normal
            slid[i] += velocities[i].norm() * DT
        if field.trilinear(positions[i]) < 0:
            inside += 1
    return inside


scatter()
inside = sum(advance() for _ in range(STEPS))
print(f"{(slid.to_numpy() > 0.2).sum()} particles slid, and got inside {inside} times")
