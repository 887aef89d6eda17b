"""Turn the flat layers in which dense formats store a grid into chunks in Morton order.

``axes`` names the grid axis of the layer's number, of its rows and of its columns.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.stream import Layout
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool

Axes = tuple[int, int, int]
_BIN_HEIGHT = 8
_MAX_BIN_LEVELS = 5
_IN_BRICK = (0, 1, 8, 9)  # the Morton key of x = 0 to 3


def _row_bits(axes: Axes) -> Array:
    """For each 4-bit run of cells along a row, its bits in a brick's mask."""
    cells = np.arange(16, dtype=np.uint64)[:, None] >> np.arange(4, dtype=np.uint64) & 1
    bits: Array = (cells << (np.array(_IN_BRICK, np.uint64) << axes[2])).sum(axis=1)
    return bits


def chunks_from_layers(
    layers: Iterable[Array], axes: Axes, layout: Layout, budget: Budget, max_voxels: int
) -> Iterator[Chunk]:
    """Yield chunks for 2-D layers of one shape: of flags, or of the layout's one channel."""
    depth, channel = layout.depth, next(iter(layout.channels), None)
    words = channel.filled(64).nbytes // 8 if channel else 0
    levels = min(max(0, depth - _BIN_HEIGHT), _MAX_BIN_LEVELS)
    bins = Bins(Spool(budget), 8**levels, 2 + words, np.int64)
    for slab, masks, values in _slabs(layers, axes):
        coords = np.empty((np.count_nonzero(masks), 3), np.int64)
        coords[:, axes[0]] = slab
        coords[:, axes[1]], coords[:, axes[2]] = np.nonzero(masks)
        keys = morton.encode(coords)
        numbers = keys >> 3 * max(0, depth - levels - BRICK_HEIGHT)
        columns = [keys, masks[masks != 0].view(np.int64)]
        if channel:
            columns.append(_brick_values(values, masks, axes).view(np.int64))
        bins.add(numbers, np.column_stack(columns))
    for number in np.flatnonzero(bins.counts).tolist():
        (rows,) = bins[number].batches(bins[number].count)
        order = np.argsort(rows[:, 0])
        cell = Cell(depth).descendant(levels, number)
        chunk = Chunk.of_bricks(cell, rows[order, 0], rows[order, 1].view(np.uint64))
        if channel:
            found = rows[order, 2:].view(channel.dtype)
            chunk = replace(chunk, channels={channel: found[found != 0]})
        yield from chunk.split(max_voxels)


def _brick_values(layers: list[Array], masks: Array, axes: Axes) -> Array:
    """Return the 64 values of each brick of a slab that has any, in Morton order."""
    slab = np.zeros((4, *np.multiply(masks.shape, 4)), layers[0].dtype)
    slab[: len(layers), : layers[0].shape[0], : layers[0].shape[1]] = layers
    rows, columns = np.nonzero(masks)
    bricks: Array = slab.reshape(4, len(masks), 4, -1, 4)[:, rows, :, columns].reshape(-1, 64)
    layer, row, column = morton.decode(np.arange(64))[:, axes].T
    in_order: Array = bricks.take(16 * layer + 4 * row + column, axis=1)
    return in_order


def _slabs(layers: Iterable[Array], axes: Axes) -> Iterator[tuple[int, Array, list[Array]]]:
    """Yield the number of every four layers, their brick masks as a 2-D array, and themselves."""
    row_bits, masks, number, held = _row_bits(axes), None, 0, list[Array]()
    for number, layer in enumerate(layers):
        held.append(layer)
        packed = np.packbits(
            layer if layer.dtype == bool else layer != 0, axis=1, bitorder="little"
        )
        runs = np.stack([packed & 15, packed >> 4], axis=2).reshape(len(layer), -1)
        if masks is None:
            masks = np.zeros((-(-len(layer) // 4), runs.shape[1]), np.uint64)
        for row in range(4):
            shift = _IN_BRICK[number % 4] << axes[0] | _IN_BRICK[row] << axes[1]
            masks[: len(runs[row::4])] |= (row_bits << np.uint64(shift)).take(runs[row::4])
        if number % 4 == 3:
            yield number // 4, masks, held
            masks, held = None, []
    if masks is not None:
        yield number // 4, masks, held
