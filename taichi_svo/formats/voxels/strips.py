"""Turn chunks in Morton order into the rows of a dense array. All dense outputs come this way.

``axes`` names the grid axis of the layer's number, of its rows and of its columns.
"""

import math
from collections.abc import Callable, Iterator
from itertools import cycle

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, RowQueue, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BLOCK_HEIGHT, BRICK_HEIGHT, PARTITION_HEIGHT
from taichi_svo.core.stream import Layout
from taichi_svo.formats.voxels import kernels
from taichi_svo.formats.voxels.layers import Axes
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool

CELL_BUFFERS = 4
_SLAB = 1 << BLOCK_HEIGHT
_MOST_CELLS = 1 << 24  # This is a whole slab of a grid of 1024.
_ENTRIES_AT_ONCE = 1 << 16

Box = tuple[int, tuple[int, int, int], tuple[int, int, int]]  # a slab, a low corner and a shape


class Strips:
    """Gathers chunks by slabs of a block's thickness, and then gives their cells as bits."""

    _channels: tuple[Channel, ...] = ()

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
            chunk = chunk.with_channels(self._channels).opened(excess)
        slabs = morton.coordinate(chunk.keys, self._axes[0]) >> (BLOCK_HEIGHT - BRICK_HEIGHT)
        self._keep(chunk, slabs, np.stack([chunk.keys, chunk.masks.view(np.int64), chunk.spans], 1))

    def _keep(self, chunk: Chunk, slabs: Array, entries: Array) -> None:
        self._slabs.add(slabs, entries)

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

    def paint_into(self, device: Device, cells: Array) -> None:
        done = 0
        for strip in self.cells(device):
            cells[done:][: len(strip)], done = strip, done + len(strip)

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
        for slab, low, shape in self._boxes():
            bits = scratch.filled("bits", 2 * -(-math.prod(shape) // 64), 0)
            for batch in self._slabs[slab].batches(4 * _ENTRIES_AT_ONCE):
                entries = scratch.upload("entries", batch)
                scratch.device.launch(
                    kernels.paint_bits, entries, len(batch), self._axes, low, shape, bits
                )
            yield bits, math.prod(shape)

    def _boxes(self) -> Iterator[Box]:
        """A strip is some whole layers, or if not even one fits, some rows of a layer."""
        layers, height, width = self._shape
        rows_at_once = self._most_cells // width
        for number, slab in enumerate(spans(layers, _SLAB)):
            for some_layers in spans(slab.stop - slab.start, max(1, rows_at_once // height)):
                for rows in spans(height, rows_at_once):
                    shape = some_layers.stop - some_layers.start, rows.stop - rows.start, width
                    yield number, (slab.start + some_layers.start, rows.start, 0), shape


class ValueStrips(Strips):
    """Its cells have the values of a channel of 16 or 32 bits, and elsewhere a ``background``."""

    def __init__(
        self,
        axes: Axes,
        shape: tuple[int, int, int],
        budget: Budget,
        channel: Channel,
        device: Callable[[], Device],
        background: float = 0,
    ) -> None:
        super().__init__(axes, shape, budget.times(1 / 4))
        self._channels, self._device = (channel,), device
        self._values = Bins(Spool(budget), len(self._slabs.counts), 1, np.int32)
        # Cells begin as zeros, so they hold their bits' difference from the background.
        self._background = np.array([background], channel.dtype)
        self._bits_type = np.dtype(f"u{self._background.itemsize}")

    def _keep(self, chunk: Chunk, slabs: Array, entries: Array) -> None:
        (channel,), device, order = self._channels, self._device(), np.argsort(slabs, kind="stable")
        values = np.concatenate([chunk.channels[channel], chunk.span_values[channel]])
        values = (values.view(self._bits_type) ^ self._background.view(self._bits_type)).astype(
            np.int32
        )
        before, is_span = chunk.rows_before(), chunk.spans > 0
        sources = np.where(is_span, before[-1] + np.cumsum(is_span) - 1, before[:-1])[order].astype(
            np.int32
        )
        starts, grouped = _starts(entries[order]), device.empty(len(values), np.int32)
        values_there, sources, starts_there = map(device.upload, (values, sources, starts))
        device.launch(
            kernels.regroup_values, values_there, sources, starts_there, len(order), grouped
        )
        counts = np.bincount(slabs, minlength=len(self._slabs.counts))
        self._slabs.add_sorted(entries[order], counts)
        sizes = np.diff(starts[np.cumsum(counts)], prepend=0)
        self._values.add_sorted(device.download(grouped, len(values), np.int32)[:, None], sizes)

    def cells(self, device: Device) -> Iterator[Array]:
        scratch, bits = Scratch(device), 8 * self._bits_type.itemsize
        buffers = cycle([np.empty(0, np.int32) for _ in range(CELL_BUFFERS)])
        for slab, low, shape in self._boxes():
            count, words = -(-math.prod(shape) * bits // 32), next(buffers)
            words.resize(max(len(words), count), refcheck=False)
            target = device.fill(scratch.stand_in("words", words), count, 0)
            queue = RowQueue(self._values[slab].batches(16 * _ENTRIES_AT_ONCE))
            for batch in self._slabs[slab].batches(_ENTRIES_AT_ONCE):
                device.launch(
                    kernels.paint_values,
                    entries=scratch.upload("entries", batch),
                    starts=scratch.upload("starts", starts := _starts(batch)),
                    values=scratch.upload("values", queue.take(int(starts[-1]))),
                    count=len(batch),
                    axes=self._axes,
                    low=low,
                    shape=shape,
                    cell_bits=bits,
                    words=target,
                )
            device.copy(target, words, count)
            cells = words.view(self._bits_type)[: math.prod(shape)]
            if self._background.any():
                cells ^= self._background.view(self._bits_type)
            yield cells.view(self._background.dtype)


def _starts(entries: Array) -> Array:
    """Return where each entry's values begin, and their end."""
    counts = np.where(entries[:, 2] > 0, 1, np.bitwise_count(entries[:, 1].view(np.uint64)))
    return np.cumsum(np.append(0, counts), dtype=np.int32)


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
