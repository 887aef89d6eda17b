"""Put rays into the form that the float32 traversal takes, without losing where they start."""

from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Grid

_IN_CACHE = 1 << 13  # rays


class GridRays(NamedTuple):
    """In voxels. The vectors are (3, n), since NumPy is far faster along long rows."""

    bases: Array  # int32: the voxel in which each starts
    offsets: Array  # float32: from that voxel's corner
    directions: Array  # float32, of length 1
    skipped: Array  # (n,) float64: how far each start was moved along its ray, toward the grid


def paired(origins: Array, directions: Array) -> tuple[Array, Array]:
    """(n, 3) of each."""
    try:
        starts, headings = (a.reshape(-1, 3) for a in np.broadcast_arrays(origins, directions))
    except ValueError:
        raise InputError("There must be as many origins as directions, or one.") from None
    return starts, headings


def in_grid(grid: Grid, origins: Array, directions: Array) -> GridRays:
    """For (n, 3) origins in world coordinates, and directions of any length."""
    shape, corner = (3, len(origins)), np.reshape(grid.origin, (3, 1))
    rays = GridRays(
        bases=np.empty(shape, np.int32),
        offsets=np.empty(shape, np.float32),
        directions=np.empty(shape, np.float32),
        skipped=np.empty(len(origins)),
    )
    for span in spans(len(origins), _IN_CACHE):
        headings = _unit(np.array(directions[span].T, np.float64, order="C"))
        starts = (np.array(origins[span].T, np.float64, order="C") - corner) / grid.voxel_size
        to_centre = ((grid.size / 2 - starts) * headings).sum(axis=0)
        skipped = np.maximum(to_centre - grid.size, 0)
        starts += skipped * headings
        np.clip(starts, -2 * grid.size, 3 * grid.size, out=starts)
        bases = np.floor(starts)
        rays.bases[:, span], rays.directions[:, span], rays.skipped[span] = bases, headings, skipped
        rays.offsets[:, span] = np.minimum(starts - bases, 1 - 2.0**-24)
    return rays


def _unit(vectors: Array) -> Array:
    longest = np.abs(vectors).max(axis=0)  # dividing by it first keeps the squares in range
    if not longest.all():
        raise InputError("A ray's direction is zero.")
    vectors /= longest
    vectors /= np.sqrt((vectors * vectors).sum(axis=0))
    return vectors
