"""Between chunks in Morton order and the flat layers in which dense formats store a grid.

``axes`` names the grid axis of the layer's number, of its rows and of its columns.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool

Axes = tuple[int, int, int]
_BIN_HEIGHT = 8
_MAX_BIN_LEVELS = 5
_IN_BRICK = (0, 1, 8, 9)  # the Morton key of x = 0 to 3
_ROWS_AT_ONCE = 1 << 16


def _row_bits(axes: Axes) -> Array:
    """For each 4-bit run of cells along a row, its bits in a brick's mask."""
    cells = np.arange(16, dtype=np.uint64)[:, None] >> np.arange(4, dtype=np.uint64) & 1
    bits: Array = (cells << (np.array(_IN_BRICK, np.uint64) << axes[2])).sum(axis=1)
    return bits


def chunks_from_layers(
    layers: Iterable[Array], axes: Axes, depth: int, budget: Budget, max_voxels: int
) -> Iterator[Chunk]:
    """Chunks for 2-D boolean layers of one shape."""
    levels = min(max(0, depth - _BIN_HEIGHT), _MAX_BIN_LEVELS)
    bins = Bins(Spool(budget), 8**levels, 2, np.int64)
    for slab, masks in _slabs(layers, axes):
        coords = np.empty((np.count_nonzero(masks), 3), np.int64)
        coords[:, axes[0]] = slab
        coords[:, axes[1]], coords[:, axes[2]] = np.nonzero(masks)
        keys = morton.encode(coords)
        numbers = keys >> 3 * max(0, depth - levels - BRICK_HEIGHT)
        bins.add(numbers, np.stack([keys, masks[masks != 0].view(np.int64)], axis=1))
    for number in np.flatnonzero(bins.counts).tolist():
        (rows,) = bins[number].batches(bins[number].count)
        order = np.argsort(rows[:, 0])
        cell = Cell(depth).descendant(levels, number)
        chunk = Chunk.of_bricks(cell, rows[order, 0], rows[order, 1].view(np.uint64))
        yield from chunk.split(max_voxels)


def _slabs(layers: Iterable[Array], axes: Axes) -> Iterator[tuple[int, Array]]:
    """The brick masks of every four layers, as a 2-D array."""
    row_bits, masks, number = _row_bits(axes), None, 0
    for number, layer in enumerate(layers):
        packed = np.packbits(layer, axis=1, bitorder="little")
        runs = np.stack([packed & 15, packed >> 4], axis=2).reshape(len(layer), -1)
        if masks is None:
            masks = np.zeros((-(-len(layer) // 4), runs.shape[1]), np.uint64)
        for row in range(4):
            shift = _IN_BRICK[number % 4] << axes[0] | _IN_BRICK[row] << axes[1]
            masks[: len(runs[row::4])] |= (row_bits << np.uint64(shift)).take(runs[row::4])
        if number % 4 == 3:
            yield number // 4, masks
            masks = None
    if masks is not None:
        yield number // 4, masks


class LayerWriter(Writer):
    """Collects bricks by slab, so that a subclass can write `strips` when it finishes."""

    def __init__(self, destination: Destination, axes: Axes, shape: tuple[int, int, int]) -> None:
        super().__init__(destination)
        self._axes, self._shape = axes, [shape[axis] for axis in axes]
        slabs, _, self._across = (-(-cells // 4) for cells in self._shape)
        self._slabs = Bins(Spool(destination.budget), slabs, 2, np.int64)

    def add(self, chunk: Chunk) -> None:
        slabs, rows, columns = morton.decode(chunk.keys).astype(np.int64).T[list(self._axes)]
        places = rows * self._across + columns
        self._slabs.add(slabs, np.stack([places, chunk.masks.view(np.int64)], axis=1))

    def strips(self) -> Iterator[Array]:
        """All cells in the order of the axes, as flat boolean arrays of whole rows."""
        (layers, height, width), across, axes = self._shape, self._across, self._axes
        in_brick = np.array(_IN_BRICK, np.uint64)
        shifts = in_brick[:, None] << axes[1] | in_brick << axes[2]
        strip_height = max(1, min(-(-height // 4), _ROWS_AT_ONCE // across))  # in bricks
        for slab in range(len(self._slabs.counts)):
            bricks = np.concatenate(
                [np.empty((0, 2), np.int64), *self._slabs[slab].batches(1 << 16)]
            )
            bricks = bricks[np.argsort(bricks[:, 0])]
            rows, columns = np.divmod(bricks[:, 0], across)
            for layer in in_brick[: layers - 4 * slab]:
                for top in range(0, -(-height // 4), strip_height):
                    span = slice(*np.searchsorted(rows, [top, top + strip_height]))
                    masks = bricks[span, 1].view(np.uint64) >> (layer << np.uint64(axes[0]))
                    cells = np.zeros((strip_height, 4, across, 4), bool)
                    cells[rows[span] - top, :, columns[span]] = masks[:, None, None] >> shifts & 1
                    yield cells.reshape(-1, 4 * across)[: height - 4 * top, :width].reshape(-1)
