"""One sample for each pixel, by casting rays through the tree."""

from typing import Annotated, Any, TypeAlias

from taichi_svo.kernels.vectors import ivec3, vec3
from taichi_svo.query.kernels import traverse
from taichi_svo.query.kernels.traverse import MISS, Resident
from taichi_svo.rendering.kernels import lighting
from taichi_svo.rendering.kernels.lighting import EYE, SUN, Exposure
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import I32s, Numbers, Vec3, Vector, f32, ti

# ``to_grid`` is the identity if voxels are cubes. Otherwise a view is measured in `Grid.evened`.
Matrix: TypeAlias = Annotated[Any, Numbers("f32", (3, 3))]
SURFACE_WIDTH = 2  # what is noted of each pixel's hit
_RANK, _FACE = range(SURFACE_WIDTH)
_SHADOW_GAP = 2.0  # in voxels, so that the steps of a slope do not shade each other


@kernel
def trace_tree(tree: Resident, to_grid: Matrix, film: Exposure, surfaces: I32s) -> None:
    """``surfaces`` gets a hit's rank, and its face's normal with two bits a component."""
    ti.loop_config(block_dim=128)
    for pixel in range(film.first_pixel, film.stop_pixel):
        direction = lighting.pixel_ray(film.view, pixel % film.width, pixel // film.width)
        heading = to_grid @ direction
        scale = ti.select((heading == direction).all(), 1.0, 1 / heading.norm())
        distance, voxel, face = tree.cast(ivec3(0), to_grid @ film.view[EYE, :], heading * scale)
        film.distances[pixel] = ti.select(distance == MISS, MISS, distance * scale)
        if distance != MISS:
            signs = ti.cast(face, ti.i32) + 1
            surfaces[SURFACE_WIDTH * pixel + _FACE] = signs[0] | (signs[1] << 2) | (signs[2] << 4)
            if tree.has_payload:
                surfaces[SURFACE_WIDTH * pixel + _RANK] = ti.i32(tree.rank(voxel))


@func
def _offset_to(film: Exposure, place: Vector, point: Vec3) -> Vec3:
    """Return the way from a point to what another pixel sees. The background is far away."""
    x, y = ti.min(ti.max(place, 0), ti.Vector([film.width, film.height]) - 1)
    distance = film.distances[y * film.width + x]
    return lighting.pixel_ray(film.view, x, y) * ti.select(distance == MISS, 1e9, distance) - point


@func
def _tangent(film: Exposure, place: Vector, step: Vector, point: Vec3) -> Vec3:
    """Return the surface's run across the picture. At a silhouette, one side alone gives it."""
    ahead, behind = _offset_to(film, place + step, point), _offset_to(film, place - step, point)
    run = ahead - behind
    if ahead.norm_sqr() > 9 * behind.norm_sqr():
        run = -behind
    elif behind.norm_sqr() > 9 * ahead.norm_sqr():
        run = ahead
    return run.normalized(1e-9)


@func
def _smoothed(film: Exposure, place: Vector, point: Vec3, face: Vec3) -> Vec3:
    """Voxels near a pixel's size would shade as noise, so there the neighbours give the normal."""
    voxel_pixels = 1 / ti.max(point.norm() * film.view[lighting.RIGHT, :].norm(), 1e-6)
    blend = ti.min(ti.max((5 - voxel_pixels) / 2, 0), 1)
    normal = face
    if blend > 0:
        reach = ti.i32(2.5 * voxel_pixels + 1.5)
        across = _tangent(film, place, ti.Vector([reach, 0]), point)
        down = _tangent(film, place, ti.Vector([0, reach]), point)
        slope = down.cross(across)
        if slope.norm_sqr() > 1e-3:
            normal = (blend * slope.normalized() + (1 - blend) * face).normalized(1e-9)
    return normal


@kernel
def light_tree(
    tree: Resident,
    to_grid: Matrix,
    appearances: I32s,
    film: Exposure,
    surfaces: I32s,
    cell_spread: f32,
) -> None:
    """``cell_spread`` is how wide an excerpt's solid cells may be, for each voxel of distance."""
    ti.loop_config(block_dim=128)
    for pixel in range(film.first_pixel, film.stop_pixel):
        place, view = ti.Vector([pixel % film.width, pixel // film.width]), film.view
        direction, distance = lighting.pixel_ray(view, place[0], place[1]), film.distances[pixel]
        point, receives = lighting.floor_point(view, direction)
        color, normal, noted = vec3(lighting.CLAY), vec3(0), SURFACE_WIDTH * pixel
        if distance != MISS:
            face = ti.cast((surfaces[noted + _FACE] >> ti.Vector([0, 2, 4])) & 3, ti.f32) - 1
            face = (face @ to_grid).normalized(1e-9)
            if tree.has_payload:
                color, normal = traverse.appearance(appearances, surfaces[noted + _RANK])
            if normal.norm_sqr() < 0.25:
                normal = _smoothed(film, place, direction * distance, face)
            elif normal.dot(direction) > 0.2:  # This is the back of a surface.
                normal = -normal
            gap = _SHADOW_GAP * ti.max(1, cell_spread * distance) + 1e-5 * distance
            point = view[EYE, :] + direction * distance + gap * normal
            receives = normal.dot(view[SUN, :]) > 0
        lit = 1.0
        if film.shadows and receives:
            lit = ti.f32(
                tree.cast(ivec3(0), to_grid @ point, (to_grid @ view[SUN, :]).normalized())[0]
                == MISS
            )
        light = lighting.backdrop_light(place[1] / film.height, lit)
        if distance != MISS:
            light = lighting.surface_light(view, direction, color, normal, lit)
        film.add_light(pixel, light)
