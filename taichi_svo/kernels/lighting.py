"""The camera, the lights and the floor, which all rendering methods share.

A *view* is a matrix of these rows, in voxels. Light is added up in linear units.
"""

from taichi_svo.kernels.decorators import kernel, untyped_func
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.runtime import F32s, I32s, Value, ti, vec3

# The ray of pixel (x, y) has the direction FIRST + x RIGHT + y DOWN.
EYE, FIRST, RIGHT, DOWN, UP, SUN, FLOOR_CENTRE = range(7)
View = ti.types.matrix(7, 3, ti.f32)
CLAY = (0.82, 0.74, 0.64)


@ti.func
def pixel_ray(view: Value, x: ti.f32, y: ti.f32) -> vec3:
    return (view[FIRST, :] + x * view[RIGHT, :] + y * view[DOWN, :]).normalized()


@untyped_func
def floor_point(view: Value, direction: vec3) -> tuple[vec3, ti.u1]:
    """Where a ray meets the floor from above, and whether it does."""
    height, descent = (
        (view[EYE, :] - view[FLOOR_CENTRE, :]).dot(view[UP, :]),
        -direction.dot(view[UP, :]),
    )
    return view[EYE, :] + direction * height / ti.max(descent, 1e-3), (height > 0) & (
        descent > 1e-3
    )


@ti.func
def surface_light(view: Value, direction: vec3, color: vec3, normal: vec3, lit: ti.f32) -> vec3:
    sun = lit * ti.max(normal.dot(view[SUN, :]), 0)
    sky = 0.5 + 0.5 * normal.dot(view[UP, :])
    facing = ti.max(-normal.dot(direction), 0)
    gloss = ti.max(normal.dot((view[SUN, :] - direction).normalized()), 0) ** 32
    light = sun * vec3(0.78, 0.74, 0.68) + sky * vec3(0.17, 0.2, 0.25) + 0.05 + 0.16 * facing
    return color * color * light + 0.1 * sun * gloss


@ti.func
def backdrop_light(height_share: ti.f32, lit: ti.f32) -> vec3:
    gradient = vec3(0.72, 0.77, 0.85) + height_share * vec3(0.16, 0.12, 0.06)
    return gradient * (0.55 + 0.45 * lit)


@ti.func
def add_light(totals: Value, pixel: ti.i32, earlier_samples: ti.i32, light: vec3) -> None:
    for channel in ti.static(range(3)):
        total = ti.select(earlier_samples > 0, totals[3 * pixel + channel], 0.0)
        totals[3 * pixel + channel] = total + light[channel]


@kernel
def develop(totals: F32s, count: ti.i32, samples: ti.i32, pixels: I32s) -> None:
    """Pixels as 0xBBGGRR."""
    ti.loop_config(block_dim=ti.static(block_size(1024)))
    for pixel in range(count):
        packed = 0
        for channel in ti.static(range(3)):
            value = ti.sqrt(ti.min(ti.max(totals[3 * pixel + channel] / samples, 0), 1))
            packed |= ti.i32(value * 255 + 0.5) << 8 * channel
        pixels[pixel] = packed
