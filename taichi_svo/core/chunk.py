"""Chunks: the form in which voxels travel from every source to every sink.

A chunk lists bricks in Morton order. An entry with a *solid span* s > 0 stands for a whole cell of
8**s full bricks, whose voxels share one value of each channel. All other voxels are *listed*: each
has a row of its own in each channel.

    keys         5        8       17
    masks        0b1001   full    0b1
    solid_spans  0        1       0       2 + 512 + 1 voxels, in bricks 5, 8 to 15, and 17
    channels     [a, b,           c]
    span_values           [d]
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, ranks_in_runs, run_starts
from taichi_svo.core.bricks import (
    BRICK_BITS,
    FULL_BRICK,
    pack_bricks,
    split_by_child,
    unpack_bricks,
)
from taichi_svo.core.channels import Channel, ChannelValues
from taichi_svo.core.grid import BRICK_HEIGHT, PARTITION_HEIGHT, Cell

LEAST_SPAN_VOXELS = 8 * 64


@dataclass
class Chunk:
    """All voxels of one cell, which is no smaller than a brick or the grid."""

    cell: Cell
    keys: Array  # (bricks,) int64, ascending, in the whole grid
    masks: Array  # (bricks,) uint64, none zero
    voxel_count: int
    channels: ChannelValues = field(default_factory=dict)
    solid_spans: Array | None = None  # (bricks,) int32, or None if all would be 0
    span_values: ChannelValues = field(default_factory=dict)  # A missing channel gets its fill.

    def __post_init__(self) -> None:
        count = 0 if self.solid_spans is None else int(np.count_nonzero(self.solid_spans))
        self.solid_spans, given = self.solid_spans if count else None, self.span_values
        self.span_values = {c: given[c] if c in given else c.filled(count) for c in self.channels}

    @staticmethod
    def of_bricks(
        cell: Cell,
        keys: Array,
        masks: Array,
        channels: ChannelValues | None = None,
        solid_spans: Array | None = None,
        span_values: ChannelValues | None = None,
    ) -> "Chunk":
        voxels = int(np.bitwise_count(masks).sum(dtype=np.int64))
        if solid_spans is not None:  # One brick of each span has been counted.
            is_span = solid_spans > 0
            counts, heights = np.bitwise_count(masks[is_span]), solid_spans[is_span]
            voxels += int(_sizes(counts, heights).sum(dtype=np.uint64)) - int(counts.sum())
        return Chunk(cell, keys, masks, voxels, channels or {}, solid_spans, span_values or {})

    @staticmethod
    def of_voxels(cell: Cell, voxel_keys: Array, channels: ChannelValues | None = None) -> "Chunk":
        """Make a chunk from the Morton keys of voxels, which must be distinct and ascending."""
        return Chunk(cell, *pack_bricks(voxel_keys), len(voxel_keys), channels or {})

    @staticmethod
    def empty(cell: Cell) -> "Chunk":
        return Chunk(cell, np.empty(0, np.int64), np.empty(0, np.uint64), 0)

    @staticmethod
    def full(cell: Cell) -> "Chunk":
        """Return every voxel of a cell, without channels."""
        keys = np.array([cell.first_key >> BRICK_BITS], np.int64)
        mask = FULL_BRICK if cell.height >= BRICK_HEIGHT else 255  # A grid of 2 is one octant.
        spans = np.array([max(0, cell.height - BRICK_HEIGHT)], np.int32)
        return Chunk(cell, keys, np.array([mask], np.uint64), 8**cell.height, {}, spans)

    @staticmethod
    def joined(cell: Cell, pieces: Sequence["Chunk"]) -> "Chunk":
        """Join pieces into one chunk. They must lie within the cell, in Morton order."""
        if len(pieces) == 1:
            return replace(pieces[0], cell=cell)
        return Chunk(
            cell,
            np.concatenate([piece.keys for piece in pieces]),
            np.concatenate([piece.masks for piece in pieces]),
            sum(piece.voxel_count for piece in pieces),
            joined_values([piece.channels for piece in pieces]),
            np.concatenate([piece.spans for piece in pieces]),
            joined_values([piece.span_values for piece in pieces]),
        )

    @property
    def spans(self) -> Array:
        """The `solid_spans`, with zeros in place of None."""
        return np.zeros(len(self.keys), np.int32) if self.solid_spans is None else self.solid_spans

    @property
    def listed_count(self) -> int:
        return int(self._listed_counts().sum(dtype=np.int64))

    def sizes(self) -> Array:
        """Return the voxels of each entry. They are unsigned, since a full grid has 2**63."""
        return _sizes(np.bitwise_count(self.masks), self.spans)

    def rows_before(self) -> Array:
        """Return, for each entry and for the end, how many listed voxels precede it."""
        before = np.zeros(len(self.keys) + 1, np.int64)
        np.cumsum(self._listed_counts(), dtype=np.int64, out=before[1:])
        return before

    def on_host(self) -> "Chunk":
        """Return this chunk in NumPy arrays that stay valid. Device chunks override it."""
        return self

    def voxel_keys(self) -> Array:
        """Return the ascending int64 Morton keys of the listed voxels."""
        return unpack_bricks(self.keys, self._listed_masks())

    def coords(self) -> Array:
        """Return (n, 3) int32 grid coordinates of the listed voxels, in Morton order."""
        return morton.decode(self.voxel_keys())

    def with_channels(self, channels: Iterable[Channel]) -> "Chunk":
        """Return the same voxels with just these channels. One that is missing gets its fill."""
        own = self.channels
        values = {c: own[c] if c in own else c.filled(self.listed_count) for c in channels}
        return replace(self, channels=values)

    def only(self, is_kept: Array) -> "Chunk":
        """Return the solid spans, and those of the listed voxels that are flagged."""
        channels = {c: values.compress(is_kept, axis=0) for c, values in self.channels.items()}
        listed, is_span = (
            Chunk.of_voxels(self.cell, self.voxel_keys()[is_kept], channels),
            self.spans > 0,
        )
        return listed.with_spans(self.keys[is_span], self.spans[is_span], self.span_values)

    def with_spans(self, keys: Array, spans: Array, values: ChannelValues | None = None) -> "Chunk":
        """Add solid spans by their ascending first bricks. ``values`` must cover every span."""
        at = np.searchsorted(self.keys, keys)
        keys, masks = np.insert(self.keys, at, keys), np.insert(self.masks, at, FULL_BRICK)
        spans = np.insert(self.spans, at, spans)
        return Chunk.of_bricks(self.cell, keys, masks, self.channels, spans, values)

    def opened(self, levels: Array) -> "Chunk":
        """Replace each entry by its descendants so many levels down. A span of 0 is listed."""
        copies = 1 << (3 * levels.astype(np.int64))
        spans = (self.spans - levels).repeat(copies)
        keys = self.keys.repeat(copies) + (ranks_in_runs(copies) << (3 * spans))
        channels, span_values, was_span = {}, {}, self.spans > 0
        if self.channels:
            ends = self.spans == levels  # These are the entries that end up listed.
            is_new = was_span[ends].repeat((copies * np.bitwise_count(self.masks))[ends])
            new_rows, new_spans = (64 * copies * ends)[was_span], (copies * ~ends)[was_span]
        for channel, shared in self.span_values.items():
            rows = channels[channel] = np.empty(channel.shape_for(len(is_new)), channel.dtype)
            rows[~is_new], rows[is_new] = self.channels[channel], shared.repeat(new_rows, axis=0)
            span_values[channel] = shared.repeat(new_spans, axis=0)
        masks = self.masks.repeat(copies)
        return Chunk(self.cell, keys, masks, self.voxel_count, channels, spans, span_values)

    def within(self, cell: Cell) -> "Chunk":
        """Return the part in a cell above a brick's size. A larger span is cut down to it."""
        return next(self._parts([cell]))

    def children(self) -> Iterator["Chunk"]:
        """Yield the parts in the cell's occupied children, which must be larger than bricks."""
        return (part for part in self._parts(self.cell.children()) if part.voxel_count)

    def split(self, max_voxels: int) -> Iterator["Chunk"]:
        """Yield chunks that list at most ``max_voxels`` (64 or more) each. None is empty."""
        rows_before = self.rows_before()
        pending = [(self.cell, 0, len(self.keys))] if len(self.keys) else []
        while pending:
            cell, start, stop = pending.pop()
            # Scattered bricks in a tall cell each bring a chain of ancestors, which costs as much.
            ancestors = (stop - start - 1) * max(0, cell.height - PARTITION_HEIGHT)
            weight = rows_before[stop] - rows_before[start] + ancestors
            if weight > max_voxels and cell.height > BRICK_HEIGHT:
                children = list(split_by_child(cell, self.keys[start:stop], BRICK_HEIGHT))
                pending += [(child, start + s.start, start + s.stop) for child, s in children[::-1]]
            else:
                yield self._sliced(cell, slice(start, stop), rows_before)

    def cut_at(self, height: int) -> Iterator["Chunk"]:
        """Yield a chunk for each occupied cell of this height, and each span that is higher."""
        if self.cell.height <= height:
            yield self
            return
        rows_before, spans = self.rows_before(), self.spans
        starts = run_starts(self.keys >> (3 * (height - BRICK_HEIGHT))).tolist()
        for start, stop in pairwise([*starts, len(self.keys)]):
            own = max(height, int(spans[start]) + BRICK_HEIGHT)
            cell = Cell(own, int(self.keys[start]) >> (3 * (own - BRICK_HEIGHT)))
            yield self._sliced(cell, slice(start, stop), rows_before)

    def expanded(self, max_voxels: int) -> Iterator["Chunk"]:
        """Yield chunks that list all their voxels, and have at most so many each."""
        if self.solid_spans is None:
            yield from [self] if self.voxel_count <= max_voxels else self.split(max_voxels)
        elif self.voxel_count <= max(max_voxels, LEAST_SPAN_VOXELS):
            yield from self.opened(self.solid_spans).split(max_voxels)
        else:
            for child in self.children():
                yield from child.expanded(max_voxels)

    def _parts(self, cells: Iterable[Cell]) -> Iterator["Chunk"]:
        ends, rows_before = self.keys + (1 << (3 * self.spans.astype(np.int64))), self.rows_before()
        for cell in cells:
            first, height = cell.first_key >> BRICK_BITS, cell.height - BRICK_HEIGHT
            start, stop = (
                ends.searchsorted(first, "right"),
                self.keys.searchsorted(first + 8**height),
            )
            part = self._sliced(cell, slice(start, stop), rows_before)
            if stop - start == 1 and part.spans[0] > height:
                keys, spans = np.array([first], np.int64), np.array([height], np.int32)
                part = Chunk.of_bricks(
                    cell, keys, part.masks, part.channels, spans, part.span_values
                )
            yield part

    def _listed_counts(self) -> Array:
        counts: Array = np.bitwise_count(self.masks)
        return counts if self.solid_spans is None else counts * (self.solid_spans == 0)

    def _listed_masks(self) -> Array:
        spans = self.solid_spans
        return self.masks if spans is None else np.where(spans == 0, self.masks, np.uint64(0))

    def _sliced(self, cell: Cell, entries: slice, rows_before: Array) -> "Chunk":
        first, stop = int(rows_before[entries.start]), int(rows_before[entries.stop])
        channels = {channel: values[first:stop] for channel, values in self.channels.items()}
        keys, masks, spans = self.keys[entries], self.masks[entries], self.solid_spans
        if spans is None:
            return Chunk(cell, keys, masks, stop - first, channels)
        rows = slice(*(np.count_nonzero(spans[:end]) for end in (entries.start, entries.stop)))
        shared = {channel: values[rows] for channel, values in self.span_values.items()}
        return Chunk.of_bricks(cell, keys, masks, channels, spans[entries], shared)


def joined_values(pieces: Sequence[ChannelValues]) -> ChannelValues:
    return {channel: np.concatenate([piece[channel] for piece in pieces]) for channel in pieces[0]}


def _sizes(counts: Array, spans: Array) -> Array:
    sizes: Array = counts.astype(np.uint64) << (3 * spans.astype(np.uint64))
    return sizes
