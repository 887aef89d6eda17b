"""Cut the triangles that cross the sides of the grid, on the host, where float64 is at hand.

A triangle here is a (3, k) array: each corner's position, then whatever varies across it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.mesh import Triangles
from taichi_svo.voxelize import triangle_records as column
from taichi_svo.voxelize.kernels.survey import CUT, INSIDE
from taichi_svo.voxelize.lattice import Frame

UNDER_THE_CUBE = -1


class Clipped(NamedTuple):
    records: Array  # of all that lies in the cube, in the mesh's order
    under: Array  # geometry records of what lies under the cube, flattened to just below it


def clip_batch(frame: Frame, batch: Triangles, records: Array, places: Array) -> Clipped:
    """Clip a batch, given all its ``records`` and the ``places`` of `survey.locate_triangles`."""
    whole, cut = np.flatnonzero(places == INSIDE), np.flatnonzero(places == CUT)
    crossing, width = batch[cut], records.shape[1]
    points = frame.snapped(crossing.corners)
    varying = [points]
    if width > column.COLORS:
        varying.append(crossing.colors.expanded() if crossing.colors else np.ones(points.shape))
    if width > column.TEXTURE:
        varying.append(crossing.uvs.expanded() if crossing.uvs else np.zeros((len(cut), 3, 2)))
    if width >= column.ALPHA_WIDTH:
        varying.append(crossing.alphas.expanded() if crossing.alphas else np.ones((len(cut), 3, 1)))
    triangles, sources = _within(np.concatenate(varying, axis=2), cut, frame.far_sides)

    pieces = records[sources]
    pieces[:, : column.GEOMETRY_WIDTH] = _on_lattice(frame, triangles[..., :3]).reshape(-1, 9)
    if width > column.COLORS:
        pieces.view(np.float32)[:, column.COLORS : column.UVS] = triangles[..., 3:6].reshape(-1, 9)
    if width > column.TEXTURE:
        pieces.view(np.float32)[:, column.UVS : column.TEXTURE] = triangles[..., 6:8].reshape(-1, 6)
    if width >= column.ALPHA_WIDTH:
        pieces.view(np.float32)[:, column.ALPHAS : column.ALPHA_WIDTH] = triangles[..., 8]
    kept = np.insert(records.take(whole, axis=0), np.searchsorted(whole, sources), pieces, axis=0)
    return Clipped(kept, _under_the_cube(frame, points))


def clip_points(frame: Frame, points: Array) -> Clipped:
    """Return clipped geometry records for (n, 3, 3) lattice points, which may lie anywhere."""
    inside = _within(points, np.arange(len(points)), frame.far_sides)[0] if frame.clips else points
    under = _under_the_cube(frame, points if frame.clips else points[:0])
    return Clipped(_on_lattice(frame, inside).reshape(-1, 9), under)


def _under_the_cube(frame: Frame, points: Array) -> Array:
    triangles, sources = _within(points, np.arange(len(points)), frame.far_sides[:2])
    under = triangles[:, :, 2].min(axis=1) < 0
    flattened = _on_lattice(frame, keep_side(triangles[under], sources[under], 2, 0, -1)[0])
    flattened[:, :, 2] = UNDER_THE_CUBE
    return flattened.reshape(-1, 9)


def _on_lattice(frame: Frame, points: Array) -> Array:
    steps: Array = np.clip(np.rint(points), 0, frame.far_sides).astype(np.int32)
    return steps


def _within(triangles: Array, numbers: Array, far_sides: Sequence[int]) -> tuple[Array, Array]:
    for axis, far_side in enumerate(far_sides):
        triangles, numbers = keep_side(triangles, numbers, axis, 0, 1)
        triangles, numbers = keep_side(triangles, numbers, axis, far_side, -1)
    return triangles, numbers


def keep_side(
    triangles: Array, numbers: Array, axis: int, plane: float, sign: int
) -> tuple[Array, Array]:
    """Return the parts where ``sign * (position[axis] - plane) >= 0``, and their numbers."""
    distances = sign * (triangles[:, :, axis] - plane)
    inside = distances >= 0
    counts = inside.sum(axis=1)
    if (counts == 3).all():
        return triangles, numbers
    parts = [(triangles[counts == 3], numbers[counts == 3])]
    for count in (1, 2):
        chosen = np.flatnonzero(counts == count)
        # Turn each triangle so that the corner alone on its side comes first.
        alone = np.argmax(inside[chosen] == (count == 1), axis=1)
        a, b, c = (triangles[chosen, (alone + turn) % 3] for turn in range(3))
        if count == 1:
            pieces = [(a, _crossing(a, b, axis, plane), _crossing(a, c, axis, plane))]
        else:
            ab, ca = _crossing(b, a, axis, plane), _crossing(c, a, axis, plane)
            pieces = [(ab, b, c), (ab, c, ca)]
        parts += [(np.stack(piece, axis=1), numbers[chosen]) for piece in pieces]
    kept, kept_numbers = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(kept_numbers, kind="stable")
    return kept[order], kept_numbers[order]


def _crossing(inner: Array, outer: Array, axis: int, plane: float) -> Array:
    # Start from the lower end, so that every triangle with this edge gets the very same point.
    ascending = (inner[:, axis] < outer[:, axis])[:, None]
    low, high = np.where(ascending, inner, outer), np.where(ascending, outer, inner)
    share = (plane - low[:, axis]) / (high[:, axis] - low[:, axis])
    points: Array = low + share[:, None] * (high - low)
    points[:, axis] = plane
    return np.where((inner[:, axis] == plane)[:, None], inner, points)
