"""A low estimate of a mesh's DAG, so that one which cannot fit is refused before it is begun.

A plane passes about A / w**2 cells that are w voxels wide. Unless its slopes are simple fractions,
it can lie in a cell in about w**3 ways, so up to that many of those cells differ. Planes of other
slopes give other nodes, once w is large enough to show the difference.
"""

from collections.abc import Iterable

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.mesh import area_vectors

_WIDTHS = 32 << np.arange(8)
_SLOPE_STEPS = 1 << 9  # Planes whose slopes agree to one part in this many count as one.
_DENOMINATORS = np.arange(1, 9)
_SAFETY = 0.5  # The bunny's DAGs have over five times the nodes of the whole estimate.


def most_estimated(voxels: int) -> float:
    """Bound `least_nodes` from above for a surface of so many voxels, with no pass over a mesh."""
    return float(_SAFETY * (voxels / _WIDTHS**2.0).sum())


def least_nodes(triangles: Iterable[Array]) -> int:
    """Return a low estimate of the node count, from batches of (n, 3, 3) corners in voxels."""
    areas = np.zeros(3 * (2 * _SLOPE_STEPS + 1) ** 2, np.float32)  # by axis and slopes
    for corners in triangles:
        normals = area_vectors(corners)
        normals = normals[normals.any(axis=1)]
        axes = np.abs(normals).argmax(axis=1)
        facing, *across = np.take_along_axis(normals, (axes[:, None] + np.arange(3)) % 3, 1).T
        slopes = np.array(across) / facing
        multiples = slopes[..., None] * _DENOMINATORS
        is_simple = np.abs(multiples - np.rint(multiples)) < _DENOMINATORS / _SLOPE_STEPS
        u, v = np.rint((slopes + 1) * _SLOPE_STEPS).astype(np.intp)
        numbers = (axes * (2 * _SLOPE_STEPS + 1) + u) * (2 * _SLOPE_STEPS + 1) + v
        np.add.at(areas, numbers, np.abs(facing) / 2 * ~is_simple.any(axis=(0, 2)))
    areas = areas[areas > 0]
    return int(_SAFETY * sum(np.minimum(areas / w**2, w**3).sum() for w in _WIDTHS.astype(float)))
