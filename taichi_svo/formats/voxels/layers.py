"""Between chunks in Morton order and the flat layers in which dense formats store a grid.

``axes`` names the grid axis of the layer's number, of its rows and of its columns.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import cycle

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BLOCK_HEIGHT, BRICK_HEIGHT, PARTITION_HEIGHT, Cell
from taichi_svo.core.stream import Layout
from taichi_svo.formats.voxels import kernels
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool

Axes = tuple[int, int, int]
CELL_BUFFERS = 4
_BIN_HEIGHT = 8
_MAX_BIN_LEVELS = 5
_IN_BRICK = (0, 1, 8, 9)  # the Morton key of x = 0 to 3
_SLAB = 1 << BLOCK_HEIGHT
_MOST_CELLS = 1 << 24  # This is a whole slab of a grid of 1024.
_ENTRIES_AT_ONCE = 1 << 18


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


class Strips:
    """Gathers chunks by slabs of a block's thickness, and then gives their cells as bits."""

    def __init__(self, axes: Axes, shape: tuple[int, int, int], budget: Budget) -> None:
        self._axes, self._shape = axes, [shape[axis] for axis in axes]
        self._slabs = Bins(
            Spool(budget), -(-self._shape[0] // _SLAB), kernels.ENTRY_WIDTH, np.int64
        )
        self._most_cells = max(self._shape[2], min(_MOST_CELLS, budget.total // 8))

    def add(self, chunk: Chunk) -> None:
        if chunk.solid_spans is not None and chunk.cell.height > PARTITION_HEIGHT:
            for child in chunk.children():  # A large span has too many blocks for one array.
                self.add(child)
            return
        if (excess := np.maximum(chunk.spans - (BLOCK_HEIGHT - BRICK_HEIGHT), 0)).any():
            chunk = chunk.with_channels(()).opened(excess)
        slabs = morton.coordinate(chunk.keys, self._axes[0]) >> (BLOCK_HEIGHT - BRICK_HEIGHT)
        self._slabs.add(slabs, np.stack([chunk.keys, chunk.masks.view(np.int64), chunk.spans], 1))

    def cells(self, device: Device) -> Iterator[Array]:
        """Yield all cells in the order of the axes, as flat arrays of `CELL_BUFFERS` in turn."""
        scratch = Scratch(device)
        buffers = cycle([np.empty(0, np.uint64) for _ in range(CELL_BUFFERS)])
        for bits, count in self._bits(scratch):
            words, cells = -(-count // 32), next(buffers)
            cells.resize(max(len(cells), 4 * words), refcheck=False)
            target = scratch.stand_in("cells", cells)
            device.launch(kernels.spread_bits, bits, words, target)
            device.copy(target, cells, 4 * words)
            yield cells.view(bool)[:count]

    def runs(self, device: Device) -> Iterator[Array]:
        """Yield the lengths of runs of equal cells. Each array's first is empty, and may be 0."""
        scratch = Scratch(device)
        for bits, count in self._bits(scratch):
            groups = -(-count // (32 * kernels.GROUP_WORDS))
            starts = scratch.ints("starts", groups + 1)
            device.launch(kernels.find_changes, bits, count, starts, False, bits)
            places = scratch.ints("places", changes := scratch.scan(starts, groups).total)
            device.launch(kernels.find_changes, bits, count, starts, True, places)
            yield np.diff(
                np.concatenate([[0], device.download(places, changes, np.int32), [count]])
            )

    def _bits(self, scratch: Scratch) -> Iterator[tuple[I32s, int]]:
        """Yield strips of cells as words on the device, each with its number of bits."""
        (layers, height, width), device = self._shape, scratch.device
        # A strip is some whole layers, or if not even one fits, some rows of a layer.
        rows_at_once, paint = self._most_cells // width, kernels.paint_bits
        for number, slab in enumerate(spans(layers, _SLAB)):
            for some_layers in spans(slab.stop - slab.start, max(1, rows_at_once // height)):
                for rows in spans(height, rows_at_once):
                    low = slab.start + some_layers.start, rows.start, 0
                    shape = some_layers.stop - some_layers.start, rows.stop - rows.start, width
                    words = 2 * -(-math.prod(shape) // 64)
                    bits = scratch.filled("bits", words, 0)
                    for batch in self._slabs[number].batches(_ENTRIES_AT_ONCE):
                        entries = scratch.upload("entries", batch)
                        device.launch(paint, entries, len(batch), self._axes, low, shape, bits)
                    yield bits, math.prod(shape)


class LayerWriter(Writer):
    """A subclass writes the `strips` when it finishes."""

    takes_solid_spans = True

    def __init__(self, destination: Destination, axes: Axes, shape: tuple[int, int, int]) -> None:
        super().__init__(destination)
        self.strips, self.device = Strips(axes, shape, destination.budget), destination.device

    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        return [kernels.__name__]

    def add(self, chunk: Chunk) -> None:
        self.strips.add(chunk)
