"""Chunks of a grid whose shape does not fill the tree's cube."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.bricks import LAYERS
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import PARTITION_HEIGHT, Cell, Grid

# _FIRST_LAYERS[axis, count] is the mask of a brick's first ``count`` layers along the axis.
_FIRST_LAYERS = np.pad(LAYERS.cumsum(axis=1), ((0, 0), (1, 0)))


def trimmed(chunk: Chunk, grid: Grid) -> Chunk:
    """Return a chunk, which must have no channels, without what lies beyond the grid's shape."""
    if grid.holds(chunk.cell):
        return chunk
    while (is_cut := _cut_spans(chunk, grid)).any():
        chunk = chunk.opened(is_cut)
    keys, masks, spans = chunk.keys, chunk.masks, chunk.spans
    masks = masks & _allowed(keys, grid)
    kept = masks != 0
    return Chunk.of_bricks(chunk.cell, keys[kept], masks[kept], solid_spans=spans[kept])


def full_chunks(cell: Cell, grid: Grid) -> Iterator[Chunk]:
    """Yield all voxels of a cell that lie within the grid's shape."""
    if grid.holds(cell) or cell.height <= PARTITION_HEIGHT:
        yield trimmed(Chunk.full(cell), grid)
        return
    for child in filter(grid.meets, cell.children()):
        yield from full_chunks(child, grid)


def without_overhang(
    keys: Array, masks: Array, rows: Array, grid: Grid
) -> tuple[Array, Array, Array]:
    """Return bricks and a row for each voxel, without what lies beyond the grid's shape."""
    allowed = masks & _allowed(keys, grid)
    if (allowed == masks).all():
        return keys, masks, rows
    was_set, is_set = (np.unpackbits(m.view(np.uint8), bitorder="little") for m in (masks, allowed))
    return keys[allowed != 0], allowed[allowed != 0], rows[is_set[was_set == 1] == 1]


def check_within(name: object, chunk: Chunk, grid: Grid) -> Chunk:
    """Check a chunk from a file, whose stated shape may be wrong."""
    if not grid.holds(chunk.cell) and (
        _cut_spans(chunk, grid).any() or (chunk.masks & ~_allowed(chunk.keys, grid)).any()
    ):
        raise InputError(f"{name}: damaged: it has voxels beyond its shape {grid.shape}.")
    return chunk


def voxel_bounds(chunk: Chunk) -> Array:
    """Return the lowest and the highest coordinates of a chunk's voxels, as a (2, 3) array."""
    bounds, last_keys = np.empty((2, 3), int), chunk.keys + (1 << (3 * chunk.spans.astype(int))) - 1
    for axis in range(3):
        for end, keys, extreme in ((0, chunk.keys, np.min), (-1, last_keys, np.max)):
            along = keys & (morton.AXIS_BITS << axis)  # Spread bits keep their order.
            brick = int(extreme(along))
            voxels = np.bitwise_or.reduce(chunk.masks[along == brick])
            layer = np.flatnonzero(voxels & LAYERS[axis])[end]
            bounds[end, axis] = 4 * morton.compact(brick >> axis) + layer
    return bounds


def _cut_spans(chunk: Chunk, grid: Grid) -> Array:
    """Flag the solid spans that lie partly within the grid's shape."""
    room, spans = _room(chunk.keys, grid).min(axis=1), chunk.spans
    flags: Array = (spans > 0) & (room > 0) & (room < 4 << spans)
    return flags


def _room(keys: Array, grid: Grid) -> Array:
    """Return (n, 3) distances in voxels from each brick's low corner to the grid's far sides."""
    room: Array = grid.shape - 4 * morton.decode(keys)
    return room


def _allowed(keys: Array, grid: Grid) -> Array:
    x, y, z = np.clip(_room(keys, grid), 0, 4).T
    masks: Array = _FIRST_LAYERS[0, x] & _FIRST_LAYERS[1, y] & _FIRST_LAYERS[2, z]
    return masks
