"""Cut polygons into triangles, concave ones included."""

from collections.abc import Callable

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.errors import InputError

# Cutting a concave face takes quadratic time, and cannot be interrupted.
_MOST_CONCAVE_CORNERS = 30_000


def triangulate(
    name: object, sizes: Array, corner_points: Callable[[], Array]
) -> tuple[Array, Array]:
    """Return the triangles' (m, 3) corners and (m,) polygon numbers, in the polygons' order.

    Corners are numbered through all polygons, and ``corner_points`` gives their positions. A
    polygon of n corners yields n - 2 triangles or, if some are redundant, fewer.
    """
    if (sizes == 3).all():
        return np.arange(3 * len(sizes)).reshape(-1, 3), np.arange(len(sizes))
    starts = np.cumsum(sizes) - sizes
    counts = np.maximum(sizes - 2, 0)
    polygons = np.repeat(np.arange(len(sizes)), counts)
    second = starts[polygons] + 1 + ranks_in_runs(counts)
    corners = np.stack([starts[polygons], second, second + 1], axis=1)
    if not len(corners):
        return corners, polygons

    # A fan is right exactly if none of its triangles faces against the polygon.
    with np.errstate(all="ignore"):
        points = corner_points().astype(np.float64)
        a, b, c = points[corners.T]
        areas = np.cross(b - a, c - a)
        normals = np.stack([np.bincount(polygons, area, len(sizes)) for area in areas.T], axis=1)
        against = np.einsum("ij,ij->i", areas, normals[polygons]) < 0
    concave = np.unique(polygons[against & np.isfinite(normals[polygons]).all(axis=1)])
    if (most := sizes[concave].max(initial=0)) > _MOST_CONCAVE_CORNERS:
        raise InputError(
            f"{name}: a concave face has {most:,} corners, and at most {_MOST_CONCAVE_CORNERS:,} "
            "are cut into triangles. Export the model triangulated."
        )
    firsts = np.cumsum(counts) - counts
    quads = concave[sizes[concave] == 4]
    corners[firsts[quads]] = starts[quads, None] + [1, 2, 3]
    corners[firsts[quads] + 1] = starts[quads, None] + [1, 3, 0]
    keep = np.ones(len(corners), bool)
    for polygon in concave[sizes[concave] > 4]:
        start, first = starts[polygon], firsts[polygon]
        ears = _clip_ears(points[start : start + sizes[polygon]], normals[polygon])
        if 0 < len(ears) <= counts[polygon]:
            corners[first : first + len(ears)] = start + ears
            keep[first + len(ears) : first + counts[polygon]] = False
    return corners[keep], polygons[keep]


def _clip_ears(points: Array, normal: Array) -> Array:
    import mapbox_earcut

    facing = int(np.abs(normal).argmax())
    flat = (points - points[0])[:, [(facing + 1) % 3, (facing + 2) % 3]]
    rings = np.array([len(flat)], np.uint32)
    ears = mapbox_earcut.triangulate_float64(np.ascontiguousarray(flat), rings)
    ears = ears.reshape(-1, 3).astype(np.int64)
    a, b, c = points[ears.T]
    flipped = np.cross(b - a, c - a) @ normal < 0
    ears[flipped] = ears[flipped, ::-1]
    return ears


def fan_corners(size: int) -> Array:
    """Return the (size - 2, 3) corners of a triangle fan."""
    second = np.arange(1, size - 1)
    return np.stack([np.zeros_like(second), second, second + 1], axis=1)


def strip_corners(size: int) -> Array:
    """Return the (size - 2, 3) corners of a strip, with every other one turned to face alike."""
    first = np.arange(size - 2)
    return np.stack([first, first + 1 + first % 2, first + 2 - first % 2], axis=1)
