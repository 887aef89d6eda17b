"""One sample for each pixel, by casting rays through the tree."""

from taichi_svo.kernels.vectors import ivec3, vec3
from taichi_svo.query.kernels import traverse
from taichi_svo.query.kernels.traverse import FARTHEST, MISS
from taichi_svo.rendering.kernels import lighting
from taichi_svo.rendering.kernels.lighting import EYE, SUN, View
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, Flag, I32s, I64s, Vec3, Vector, f32, i32, ti

SURFACE_WIDTH = 2  # what is noted of each pixel's hit
_RANK, _FACE = range(SURFACE_WIDTH)
_SHADOW_GAP = 2.0  # in voxels, so that the steps of a slope do not shade each other


@kernel
def trace_tree(
    words: I32s,
    before: I64s,
    has_payload: Flag,
    depth: i32,
    view: View,
    width: i32,
    first_pixel: i32,
    stop_pixel: i32,
    distances: F32s,
    surfaces: I32s,
) -> None:
    """``surfaces`` gets a hit's rank, and its face's normal with two bits a component."""
    ti.loop_config(block_dim=128)
    for pixel in range(first_pixel, stop_pixel):
        direction = lighting.pixel_ray(view, pixel % width, pixel // width)
        eye = view[EYE, :]
        distance, voxel, face = traverse.cast_ray(words, depth, ivec3(0), eye, direction, FARTHEST)
        distances[pixel] = distance
        if distance != MISS:
            signs = ti.cast(face, ti.i32) + 1
            surfaces[SURFACE_WIDTH * pixel + _FACE] = signs[0] | (signs[1] << 2) | (signs[2] << 4)
            if has_payload:
                surfaces[SURFACE_WIDTH * pixel + _RANK] = ti.i32(
                    traverse.rank_of(words, before, depth, voxel)
                )


@func
def _offset_to(view: View, distances: F32s, size: Vector, place: Vector, point: Vec3) -> Vec3:
    """From a point to what another pixel sees; far away if that is the background."""
    x, y = ti.min(ti.max(place, 0), size - 1)
    distance = distances[y * size[0] + x]
    return lighting.pixel_ray(view, x, y) * ti.select(distance == MISS, 1e9, distance) - point


@func
def _tangent(
    view: View, distances: F32s, size: Vector, place: Vector, step: Vector, point: Vec3
) -> Vec3:
    """The surface's run across the picture; from one side alone at a silhouette."""
    ahead = _offset_to(view, distances, size, place + step, point)
    behind = _offset_to(view, distances, size, place - step, point)
    run = ahead - behind
    if ahead.norm_sqr() > 9 * behind.norm_sqr():
        run = -behind
    elif behind.norm_sqr() > 9 * ahead.norm_sqr():
        run = ahead
    return run.normalized(1e-9)


@func
def _smoothed(
    view: View, distances: F32s, size: Vector, place: Vector, point: Vec3, face: Vec3
) -> Vec3:
    """Voxels near a pixel's size would shade as noise, so there the neighbours give the normal."""
    voxel_pixels = 1 / ti.max(point.norm() * view[lighting.RIGHT, :].norm(), 1e-6)
    blend = ti.min(ti.max((5 - voxel_pixels) / 2, 0), 1)
    normal = face
    if blend > 0:
        reach = ti.i32(2.5 * voxel_pixels + 1.5)
        across = _tangent(view, distances, size, place, ti.Vector([reach, 0]), point)
        down = _tangent(view, distances, size, place, ti.Vector([0, reach]), point)
        slope = down.cross(across)
        if slope.norm_sqr() > 1e-3:
            normal = (blend * slope.normalized() + (1 - blend) * face).normalized(1e-9)
    return normal


@kernel
def light_tree(
    words: I32s,
    appearances: I32s,
    has_payload: Flag,
    depth: i32,
    view: View,
    width: i32,
    height: i32,
    first_pixel: i32,
    stop_pixel: i32,
    distances: F32s,
    surfaces: I32s,
    shadows: Flag,
    cell_spread: f32,
    earlier_samples: i32,
    totals: F32s,
) -> None:
    """``cell_spread`` is how wide an excerpt's solid cells may be, for each voxel of distance."""
    ti.loop_config(block_dim=128)
    for pixel in range(first_pixel, stop_pixel):
        place, distance = ti.Vector([pixel % width, pixel // width]), distances[pixel]
        direction = lighting.pixel_ray(view, place[0], place[1])
        point, receives = lighting.floor_point(view, direction)
        color, normal = vec3(lighting.CLAY), vec3(0)
        if distance != MISS:
            face = (
                ti.cast(
                    (surfaces[SURFACE_WIDTH * pixel + _FACE] >> ti.Vector([0, 2, 4])) & 3, ti.f32
                )
                - 1
            )
            if has_payload:
                color, normal = traverse.appearance(
                    appearances, surfaces[SURFACE_WIDTH * pixel + _RANK]
                )
            if normal.norm_sqr() < 0.25:
                size = ti.Vector([width, height])
                normal = _smoothed(view, distances, size, place, direction * distance, face)
            elif normal.dot(direction) > 0.2:  # the back of a surface
                normal = -normal
            gap = _SHADOW_GAP * ti.max(1, cell_spread * distance) + 1e-5 * distance
            point = view[EYE, :] + direction * distance + gap * normal
            receives = normal.dot(view[SUN, :]) > 0
        lit = 1.0
        if shadows and receives:
            blocker = traverse.cast_ray(words, depth, ivec3(0), point, view[SUN, :], FARTHEST)[0]
            lit = ti.f32(blocker == MISS)
        light = lighting.backdrop_light(place[1] / height, lit)
        if distance != MISS:
            light = lighting.surface_light(view, direction, color, normal, lit)
        lighting.add_light(totals, pixel, earlier_samples, light)
