"""Cut triangles by axis-aligned planes.

A triangle here is a (3, k) array: each corner's position, then whatever varies across it.
"""

import numpy as np

from taichi_svo.core.arrays import Array


def keep_side(
    triangles: Array, numbers: Array, axis: int, plane: float, sign: int
) -> tuple[Array, Array]:
    """The parts where ``sign * (position[axis] - plane) >= 0``, with their triangles' numbers."""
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
    # From the lower end, so that every triangle with this edge gets the very same point.
    ascending = (inner[:, axis] < outer[:, axis])[:, None]
    low, high = np.where(ascending, inner, outer), np.where(ascending, outer, inner)
    share = (plane - low[:, axis]) / (high[:, axis] - low[:, axis])
    points: Array = low + share[:, None] * (high - low)
    points[:, axis] = plane
    return np.where((inner[:, axis] == plane)[:, None], inner, points)
