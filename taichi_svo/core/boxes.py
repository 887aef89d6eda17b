"""Chunks of a grid whose shape does not fill the tree's cube."""

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.bricks import LAYERS
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Grid

# By axis and count, these are the voxels of a brick's first so many layers.
_FIRST_LAYERS = np.pad(LAYERS.cumsum(axis=1), ((0, 0), (1, 0)))


def trimmed(chunk: Chunk, grid: Grid) -> Chunk:
    """A chunk that has solid spans and no channels, without what lies beyond the grid's shape."""
    if grid.holds(chunk.cell):
        return chunk
    keys, masks, spans = chunk.keys, chunk.masks, chunk.solid_spans
    assert spans is not None and not chunk.channels
    while True:
        room = _room(keys, grid).min(axis=1)
        is_cut = (spans > 0) & (room > 0) & (room < 4 << spans)
        copies = np.where(is_cut, 8, room > 0)  # a span that is cut becomes its eight children
        spans, masks = (spans - is_cut).repeat(copies), masks.repeat(copies)
        keys = keys.repeat(copies) + (ranks_in_runs(copies) << (3 * spans))
        if not is_cut.any():
            break
    masks = masks & _allowed(keys, grid)
    kept = masks != 0
    return Chunk.of_bricks(chunk.cell, keys[kept], masks[kept], solid_spans=spans[kept])


def without_overhang(
    keys: Array, masks: Array, rows: Array, grid: Grid
) -> tuple[Array, Array, Array]:
    """Bricks and a row for each of their voxels, without what lies beyond the grid's shape."""
    allowed = masks & _allowed(keys, grid)
    if (allowed == masks).all():
        return keys, masks, rows
    was_set, is_set = (np.unpackbits(m.view(np.uint8), bitorder="little") for m in (masks, allowed))
    return keys[allowed != 0], allowed[allowed != 0], rows[is_set[was_set == 1] == 1]


def check_within(name: object, chunk: Chunk, grid: Grid) -> Chunk:
    """For a chunk from a file, whose stated shape may be wrong."""
    if not grid.holds(chunk.cell) and (chunk.masks & ~_allowed(chunk.keys, grid)).any():
        raise InputError(f"{name}: damaged: it has voxels beyond its shape {grid.shape}.")
    return chunk


def _room(keys: Array, grid: Grid) -> Array:
    """(n, 3) voxels from the low corner of each brick to the grid's far sides."""
    room: Array = grid.shape - 4 * morton.decode(keys)
    return room


def _allowed(keys: Array, grid: Grid) -> Array:
    x, y, z = np.clip(_room(keys, grid), 0, 4).T
    masks: Array = _FIRST_LAYERS[0, x] & _FIRST_LAYERS[1, y] & _FIRST_LAYERS[2, z]
    return masks
