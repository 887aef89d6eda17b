"""The camera, the lights and the floor, which all rendering methods share.

A *view* is a matrix of these rows, in voxels. Light is added up in linear units.
"""

from typing import Annotated, Any, TypeAlias

from taichi_svo.kernels.vectors import vec3
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, Flag, I32s, Numbers, Vec3, f32, i32, ti, u1
from taichi_svo.runtime.target import block_size

# The ray of pixel (x, y) has the direction FIRST + x RIGHT + y DOWN.
EYE, FIRST, RIGHT, DOWN, UP, SUN, FLOOR_CENTRE = range(7)
View: TypeAlias = Annotated[Any, Numbers("f32", (7, 3))]
CLAY = (0.82, 0.74, 0.64)


@func
def pixel_ray(view: View, x: f32, y: f32) -> Vec3:
    return (view[FIRST, :] + x * view[RIGHT, :] + y * view[DOWN, :]).normalized()


@func
def floor_point(view: View, direction: Vec3) -> tuple[Vec3, u1]:
    """Return where a ray meets the floor from above, and whether it does."""
    height = (view[EYE, :] - view[FLOOR_CENTRE, :]).dot(view[UP, :])
    descent = -direction.dot(view[UP, :])
    point = view[EYE, :] + direction * height / ti.max(descent, 1e-3)
    return point, (height > 0) & (descent > 1e-3)


@func
def surface_light(view: View, direction: Vec3, color: Vec3, normal: Vec3, lit: f32) -> Vec3:
    sun = lit * ti.max(normal.dot(view[SUN, :]), 0)
    sky = 0.5 + 0.5 * normal.dot(view[UP, :])
    facing = ti.max(-normal.dot(direction), 0)
    gloss = ti.max(normal.dot((view[SUN, :] - direction).normalized()), 0) ** 32
    light = sun * vec3(0.78, 0.74, 0.68) + sky * vec3(0.17, 0.2, 0.25) + 0.05 + 0.16 * facing
    return color * color * light + 0.1 * sun * gloss


@func
def backdrop_light(height_share: f32, lit: f32) -> Vec3:
    gradient = vec3(0.72, 0.77, 0.85) + height_share * vec3(0.16, 0.12, 0.06)
    return gradient * (0.55 + 0.45 * lit)


@record
class Exposure:
    """One sample for some of a film's pixels."""

    view: View
    width: i32
    height: i32
    first_pixel: i32
    stop_pixel: i32
    distances: F32s
    shadows: Flag
    earlier_samples: i32
    totals: F32s

    @func
    def add_light(self, pixel: i32, light: Vec3) -> None:
        for channel in ti.static(range(3)):
            total = ti.select(self.earlier_samples > 0, self.totals[3 * pixel + channel], 0.0)
            self.totals[3 * pixel + channel] = total + light[channel]


@kernel
def develop(totals: F32s, count: i32, samples: i32, pixels: I32s) -> None:
    """Average the samples of each pixel, apply a gamma of 2, and pack the result as 0xBBGGRR."""
    ti.loop_config(block_dim=block_size(1024))
    for pixel in range(count):
        packed = 0
        for channel in ti.static(range(3)):
            value = ti.sqrt(ti.min(ti.max(totals[3 * pixel + channel] / samples, 0), 1))
            packed |= ti.i32(value * 255 + 0.5) << (8 * channel)
        pixels[pixel] = packed
