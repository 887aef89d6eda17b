"""Size up a few triangle records on the host."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import LATTICE_BITS


def surface_voxels(records: Array, depth: int) -> Array:
    """For each triangle, a low estimate of its voxels: one for each column that it covers."""
    a, b, c = np.ascontiguousarray(records[:, :9].T, np.float32).reshape(3, 3, -1)
    (bx, by, bz), (cx, cy, cz) = b - a, c - a
    shadows = np.abs(np.stack([by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx]))
    columns: Array = shadows.max(axis=0) * (0.5 / 4 ** (LATTICE_BITS - depth))
    return columns
