"""Sphere tracing (Hart, 1996) and frustum tracing through a distance field.

docs/internals/tracing.md derives the safe radius and the frustum's step. Lengths are in voxels.
"""

from taichi_svo.kernels.vectors import ivec3, vec3
from taichi_svo.query.kernels import interpolate
from taichi_svo.query.kernels.traverse import MISS
from taichi_svo.rendering.kernels import lighting
from taichi_svo.rendering.kernels.lighting import EYE, RIGHT, SUN, Exposure, View
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, Flag, I32s, Vec3, f32, i32, ti
from taichi_svo.runtime.target import atomic_block_size

HALF_DIAGONAL = 0.8661  # of a voxel
_HALF_PIXEL_DIAGONAL = 0.7072
_LEAST_RADIUS = 0.02  # It bounds the steps where a pixel is far smaller than a voxel.
_SPLIT_BELOW = 0.75  # A step below this share of the frustum's radius splits the frustum.
_SHADOW_GAP = 1.5
_SPARSE_HIT = 0.25


@record
class TracedField:
    values: F32s  # in world units, at the centres of a cube of ``size`` voxels
    size: i32
    scale: f32  # voxels in a world unit
    reach: f32  # how far the surface lies from the centres of its voxels
    # A sparse field has these too, and its dense one is then that of the coarse cells in its band.
    levels: i32  # 0 without one
    nodes: I32s
    leaf_values: F32s
    cell: f32  # the width of a coarse cell; 1 without one
    band: f32
    offset: f32

    @func
    def width(self) -> f32:
        return self.size * self.cell


@func
def _radius(field: TracedField, point: Vec3) -> f32:
    """Return a radius around the point that holds no part of the surface."""
    radius = _dense_radius(field, point / field.cell) * field.cell
    if (field.levels > 0) & (radius < field.cell):
        radius = ti.max(_sparse_radius(field, point), ti.select(radius > 0, radius, -field.band))
    return radius


@func
def _sparse_radius(field: TracedField, point: Vec3) -> f32:
    """Return the distance in a leaf, or in an empty cell that to its walls plus the band."""
    centred = ti.min(ti.max(point - 0.5, 0), field.width() - 1)
    voxel = ti.cast(centred, ti.i32)
    leaf, height = interpolate.find_leaf(field.nodes, field.levels, voxel)
    within = centred - ((voxel >> height) << height)
    distance = ti.select(
        leaf < 0, -field.band, field.band + ti.min(within, (1 << height) - within).min()
    )
    if leaf > 0:
        first = interpolate.first_value(leaf, voxel)
        distance = interpolate.trilinear(
            field.leaf_values, ivec3(interpolate.WIDE), first, centred - voxel
        )
        distance *= field.scale * field.cell
    return distance - field.offset


@func
def _dense_radius(field: TracedField, point: Vec3) -> f32:
    """Return a radius around the point that holds no part of any voxel."""
    first, shares, outside = interpolate.locate(ivec3(field.size), point)
    distance = interpolate.trilinear(field.values, ivec3(field.size), first, shares) * field.scale
    if distance >= 0:
        distance = ti.sqrt(ti.max(distance * distance - shares.dot(1 - shares), 0) + outside)
    return distance - field.reach


@func
def _trace(
    field: TracedField, origin: Vec3, direction: Vec3, start: f32, spread: f32
) -> tuple[f32, i32]:
    """Return (distance or MISS, look-ups). A radius under ``spread`` * distance is a hit."""
    inverse = 1 / ti.select(ti.abs(direction) > 1e-12, direction, 1e-12)
    low, high = (-1 - origin) * inverse, (field.width() + 1 - origin) * inverse
    t, stop = ti.max(ti.min(low, high).max(), start), ti.max(low, high).min()
    distance, lookups = ti.f32(MISS), 0
    while t < stop and distance == MISS:
        radius = _radius(field, origin + t * direction)
        lookups += 1
        # Beyond a band the radius is only a bound, which may be less than a pixel's.
        enough = ti.select(field.levels > 0, ti.min(spread * t, _SPARSE_HIT), spread * t)
        if radius < ti.max(enough, _LEAST_RADIUS):
            distance = t + ti.max(radius, 0)
        t += radius
    return distance, lookups


@kernel
def trace_tiles(
    field: TracedField,
    view: View,
    tile: i32,
    columns: i32,
    first_tile: i32,
    stop_tile: i32,
    has_parents: Flag,
    parents: F32s,
    distances: F32s,
    lookups: I32s,
) -> None:
    """Store how far each square of ``tile`` pixels is clear, or MISS; for one pixel, the hit.

    The look-ups of each row are added to ``lookups``.
    """
    ti.loop_config(block_dim=atomic_block_size(128))
    for item in range(first_tile, stop_tile):
        x, y = item % columns, item // columns
        eye, pitch = view[EYE, :], view[RIGHT, :].norm()
        axis = lighting.pixel_ray(view, (x + 0.5) * tile - 0.5, (y + 0.5) * tile - 0.5)
        to_centre, extent = (eye - field.width() / 2).norm(), HALF_DIAGONAL * (field.width() + 2)
        t, count = ti.max(to_centre - extent, 0), 0
        if has_parents:
            t = parents[(y >> 1) * ((columns + 1) >> 1) + (x >> 1)]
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
def light_field(field: TracedField, film: Exposure) -> None:
    ti.loop_config(block_dim=128)
    for pixel in range(film.first_pixel, film.stop_pixel):
        view, row, distance = film.view, pixel // film.width, film.distances[pixel]
        direction = lighting.pixel_ray(view, pixel % film.width, row)
        point, receives = lighting.floor_point(view, direction)
        normal, is_sparse = vec3(0), field.levels > 0
        if distance != MISS:
            # Step back a little, so that the differences do not reach through a thin wall.
            back, apart = ti.select(is_sparse, 0.0, 1.0), ti.select(is_sparse, 0.5, 0.8)
            point = view[EYE, :] + direction * (distance - back)
            for corner in range(4):
                signs = (ti.Vector([corner, corner >> 1, corner ^ (corner >> 1)]) & 1) * 2.0 - 1
                normal += signs * _radius(field, point + apart * signs)
            normal = normal.normalized(1e-9)
            point += back * direction + _SHADOW_GAP * normal
            receives = normal.dot(view[SUN, :]) > 0
        lit = 1.0
        if film.shadows and receives:
            blocker, _ = _trace(field, point, view[SUN, :], 0.0, 0.001)
            lit = ti.f32(blocker == MISS)
        light = lighting.backdrop_light(row / film.height, lit)
        if distance != MISS:
            light = lighting.surface_light(view, direction, vec3(lighting.CLAY), normal, lit)
        film.add_light(pixel, light)
