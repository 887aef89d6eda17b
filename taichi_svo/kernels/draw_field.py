"""Sphere tracing (Hart, 1996) and frustum tracing through a distance field.

docs/rendering.md derives the safe radius and the frustum's step. A *field* is (values, size,
voxels in a world unit, reach of the surface from the voxels' centres). Lengths are in voxels.
"""

from taichi_svo.kernels import lighting, sample
from taichi_svo.kernels.decorators import kernel, untyped_func
from taichi_svo.kernels.lighting import EYE, RIGHT, SUN, View
from taichi_svo.kernels.runtime import F32s, I32s, Value, ti, vec3
from taichi_svo.kernels.traverse import MISS

HALF_DIAGONAL = 0.8661  # of a voxel
_HALF_PIXEL_DIAGONAL = 0.7072
_LEAST_RADIUS = 0.02  # bounds the steps where a pixel is far smaller than a voxel
_SPLIT_BELOW = 0.75  # a step this short, as a share of the frustum's radius, splits it
_SHADOW_GAP = 1.5


@ti.func
def _radius(field: Value, point: vec3) -> ti.f32:
    """A radius around the point that holds no part of any voxel."""
    values, size, scale, reach = ti.static(field)
    first, shares, outside = sample.locate(size, point)
    distance = sample.trilinear(values, size, first, shares) * scale
    if distance >= 0:
        distance = ti.sqrt(ti.max(distance * distance - shares.dot(1 - shares), 0) + outside)
    return distance - reach


@untyped_func
def _trace(
    field: Value, origin: vec3, direction: vec3, start: ti.f32, spread: ti.f32
) -> tuple[ti.f32, ti.i32]:
    """(distance or MISS, look-ups). A ray ends when the radius is under ``spread`` times that."""
    inverse = 1 / ti.select(ti.abs(direction) > 1e-12, direction, 1e-12)
    low, high = (-1 - origin) * inverse, (field[1] + 1 - origin) * inverse
    t, stop = ti.max(ti.min(low, high).max(), start), ti.max(low, high).min()
    distance, lookups = ti.f32(MISS), 0
    while t < stop and distance == MISS:
        radius = _radius(field, origin + t * direction)
        lookups += 1
        if radius < ti.max(spread * t, _LEAST_RADIUS):
            distance = t + ti.max(radius, 0)
        t += radius
    return distance, lookups


@kernel
def trace_tiles(
    values: F32s,
    size: ti.i32,
    scale: ti.f32,
    reach: ti.f32,
    view: View,
    tile: ti.i32,
    columns: ti.i32,
    first_tile: ti.i32,
    stop_tile: ti.i32,
    has_parents: ti.i32,
    parents: F32s,
    distances: F32s,
    lookups: I32s,
) -> None:
    """How far each square of ``tile`` pixels is clear, or MISS; for single pixels, the hit.

    ``lookups`` is added to, by row.
    """
    ti.loop_config(block_dim=128)
    for item in range(first_tile, stop_tile):
        field = ti.static((values, size, scale, reach))
        x, y = item % columns, item // columns
        eye, pitch = view[EYE, :], view[RIGHT, :].norm()
        axis = lighting.pixel_ray(view, (x + 0.5) * tile - 0.5, (y + 0.5) * tile - 0.5)
        to_centre, extent = (eye - size / 2).norm(), HALF_DIAGONAL * (size + 2)
        t, count = ti.max(to_centre - extent, 0), 0
        if has_parents:
            t = parents[(y >> 1) * (columns + 1 >> 1) + (x >> 1)]
        if t != MISS and tile == 1:
            t, count = _trace(field, eye, axis, t, pitch / 2)
        elif t != MISS:
            spread, striding = _HALF_PIXEL_DIAGONAL * (tile - 1) * pitch, True
            while striding:
                step = _radius(field, eye + t * axis) - spread * t
                count += 1
                striding = step > ti.max(_SPLIT_BELOW * spread * t, _LEAST_RADIUS)
                t += ti.max(step, 0)
                if t > to_centre + extent:
                    t, striding = MISS, False
        distances[item] = t
        if count > 0:
            lookups[y] += count


@kernel
def light_field(
    values: F32s,
    size: ti.i32,
    scale: ti.f32,
    reach: ti.f32,
    view: View,
    width: ti.i32,
    height: ti.i32,
    first_pixel: ti.i32,
    stop_pixel: ti.i32,
    distances: F32s,
    shadows: ti.i32,
    earlier_samples: ti.i32,
    totals: F32s,
) -> None:
    ti.loop_config(block_dim=128)
    for pixel in range(first_pixel, stop_pixel):
        field = ti.static((values, size, scale, reach))
        direction, distance = (
            lighting.pixel_ray(view, pixel % width, pixel // width),
            distances[pixel],
        )
        point, receives = lighting.floor_point(view, direction)
        normal = vec3(0)
        if distance != MISS:
            # A little way back, so that the differences do not reach through a thin wall.
            point = view[EYE, :] + direction * (distance - 1)
            for corner in range(4):
                offset = (ti.Vector([corner, corner >> 1, corner ^ corner >> 1]) & 1) * 2.0 - 1
                normal += offset * _radius(field, point + 0.8 * offset)
            normal = normal.normalized(1e-9)
            point += direction + _SHADOW_GAP * normal
            receives = normal.dot(view[SUN, :]) > 0
        lit = 1.0
        if shadows and receives:
            blocker, _ = _trace(field, point, view[SUN, :], 0.0, 0.001)
            lit = ti.f32(blocker == MISS)
        light = lighting.backdrop_light(pixel // width / height, lit)
        if distance != MISS:
            light = lighting.surface_light(view, direction, vec3(lighting.CLAY), normal, lit)
        lighting.add_light(totals, pixel, earlier_samples, light)
