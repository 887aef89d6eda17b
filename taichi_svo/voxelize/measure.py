"""Cheap facts about a stream of lattice triangles."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import LATTICE_BITS

_MIX = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


def projected_areas(records: Array, depth: int) -> Array:
    """(3, n) signed area of each triangle as seen along each axis, in voxel faces."""
    a, b, c = np.ascontiguousarray(records[:, :9].T, np.float32).reshape(3, 3, -1)
    (bx, by, bz), (cx, cy, cz) = b - a, c - a
    areas: Array = np.stack([by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx])
    areas *= 0.5 / 4 ** (LATTICE_BITS - depth)
    return areas


def surface_voxels(records: Array, depth: int) -> Array:
    """For each triangle, a low estimate of its voxels: one for each column that it covers."""
    columns: Array = np.abs(projected_areas(records, depth)).max(axis=0)
    return columns


def signed_volume(records: Array, depth: int) -> float:
    """These triangles' share of the volume that a closed mesh holds, in voxels."""
    heights = records[:, 2:9:3].mean(axis=1) / 2 ** (LATTICE_BITS - depth)
    return float(projected_areas(records, depth)[2] @ heights)


def boundary_checksum(points: Array) -> int:
    """A sum over (n, 3, 3) points' edges that is 0 modulo 2**64 if each meets its reverse."""
    limited = np.clip(points, -(2.0**62), 2.0**62).astype(np.int64)
    starts = _scramble(limited.view(np.uint64) @ _MIX)
    ends = np.roll(starts, -1, axis=1)
    return int((_scramble(starts + 3 * ends) - _scramble(ends + 3 * starts)).sum())


def _scramble(values: Array) -> Array:
    values = (values ^ values >> 31) * _MIX[0]
    scrambled: Array = (values ^ values >> 29) * _MIX[1]
    return scrambled
