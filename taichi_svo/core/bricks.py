"""Bricks: 4 x 4 x 4 voxels as the bits of a uint64.

A brick's key is the Morton key of any of its voxels without the last six bits, and those six bits
are the voxel's place in the mask. So each byte of a mask is one octant of 2 x 2 x 2 voxels:

    voxel (5, 2, 1)  ->  key 0b001_010_101  ->  brick 0b001, byte 0b010, bit 0b101 of that byte
"""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.grid import BRICK_HEIGHT, Cell

BRICK_BITS = 3 * BRICK_HEIGHT
FULL_BRICK = np.uint64(2**64 - 1)
_BITS = np.uint64(1) << np.arange(64, dtype=np.uint64)
# LAYERS[axis, position] is the mask of the sixteen voxels that have this coordinate.
LAYERS = np.array(
    [
        [_BITS[along == place].sum() for place in range(4)]
        for along in morton.decode(np.arange(64)).T
    ]
)


def moved_layer(masks: Array, axis: int, source: int, target: int) -> Array:
    """Return one layer of each brick, moved to another position along its axis."""
    down, up = (np.uint64((p & 1 | (p & 2) << 2) << axis) for p in (source, target))
    moved: Array = (masks & LAYERS[axis, source]) >> down << up
    return moved


def end_bricks(cell: Cell) -> tuple[int, int]:
    """Return the keys of a cell's first and last brick."""
    return cell.first_key >> BRICK_BITS, (cell.first_key + 8**cell.height - 1) >> BRICK_BITS


def pack_bricks(voxel_keys: Array) -> tuple[Array, Array]:
    """Return the keys and masks of the bricks that hold these ascending voxel keys."""
    starts = run_starts(voxel_keys >> BRICK_BITS)
    bits = np.uint64(1) << (voxel_keys & 63).astype(np.uint64)
    return voxel_keys[starts] >> BRICK_BITS, np.bitwise_or.reduceat(bits, starts)


def unpack_bricks(keys: Array, masks: Array) -> Array:
    """Return the ascending keys of the bricks' voxels, which undoes `pack_bricks`."""
    bits = np.flatnonzero(np.unpackbits(masks.view(np.uint8), bitorder="little").view(bool))
    voxel_keys: Array = (keys[bits >> BRICK_BITS] << BRICK_BITS) | (bits & 63)
    return voxel_keys


def bricks_from_octants(keys: Array, masks: Array) -> tuple[Array, Array]:
    """Return brick keys and masks for the ascending keys and 8-bit masks of 2 x 2 x 2 nodes."""
    starts = run_starts(keys >> 3)
    shifted = masks.astype(np.uint64) << (8 * (keys & 7)).astype(np.uint64)
    return keys[starts] >> 3, np.bitwise_or.reduceat(shifted, starts)


def child_keys(keys: Array, places: Array) -> Array:
    """Return the keys of the children whose ``places`` are given as ``8 * node + octant``."""
    result: Array = (keys[places >> 3] << 3) | (places & 7)
    return result


def split_by_child(cell: Cell, keys: Array, height: int) -> Iterator[tuple[Cell, slice]]:
    """Yield a cell's occupied children, each with its slice of ascending keys of this height."""
    children = cell.children()
    corners = [child.first_key >> (3 * height) for child in children]
    edges = [*np.searchsorted(keys, corners).tolist(), len(keys)]
    for child, start, stop in zip(children, edges, edges[1:], strict=False):
        if stop > start:
            yield child, slice(start, stop)
