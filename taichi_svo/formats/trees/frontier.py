"""What the readers of both tree formats share."""

import numpy as np

from taichi_svo.arrays import Array, run_starts
from taichi_svo.chunks import Cell


def bricks_from_octants(keys: Array, masks: Array) -> tuple[Array, Array]:
    """Bricks from the ascending keys and 8-bit masks of 2 x 2 x 2 nodes."""
    starts = run_starts(keys >> 3)
    shifted = masks.astype(np.uint64) << (8 * (keys & 7)).astype(np.uint64)
    return keys[starts] >> 3, np.bitwise_or.reduceat(shifted, starts)


def child_keys(keys: Array, places: Array) -> Array:
    """Keys of the children given as ``8 * node + octant``."""
    result: Array = keys[places >> 3] << 3 | places & 7
    return result


def root_keys(cell: Cell) -> Array:
    return np.array([cell.key], np.int64)
