"""Chunks: the form in which voxels travel from every source to every sink.

A chunk lists bricks in Morton order. An entry with a *solid span* s > 0 stands for a whole cell of
8**s full bricks, whose voxels have each channel's fill value. All other voxels are *listed*: each
has a row in each channel.

    keys         5        8       17
    masks        0b1001   full    0b1
    solid_spans  0        1       0       2 + 512 + 1 voxels, in bricks 5, 8 to 15, and 17
    a channel    [a, b,           c]
"""

from collections.abc import Iterator, Sequence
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
from taichi_svo.core.channels import ChannelValues
from taichi_svo.core.grid import BRICK_HEIGHT, PARTITION_HEIGHT, Cell

_LEAST_SPAN_VOXELS = 8 * 64


@dataclass
class Chunk:
    """All voxels of one cell, which is no smaller than a brick or the grid."""

    cell: Cell
    keys: Array  # (bricks,) int64, ascending, in the whole grid
    masks: Array  # (bricks,) uint64, none zero
    voxel_count: int
    channels: ChannelValues = field(default_factory=dict)
    solid_spans: Array | None = None  # (bricks,) int32; only for sinks that take them

    @staticmethod
    def of_bricks(
        cell: Cell,
        keys: Array,
        masks: Array,
        channels: ChannelValues | None = None,
        solid_spans: Array | None = None,
    ) -> "Chunk":
        counts = np.bitwise_count(masks)
        if solid_spans is not None:  # unsigned, since a full grid has 2**63 voxels
            counts = counts.astype(np.uint64) << (3 * solid_spans.astype(np.uint64))
        voxels = int(counts.sum(dtype=np.uint64))
        return Chunk(cell, keys, masks, voxels, channels or {}, solid_spans)

    @staticmethod
    def of_voxels(cell: Cell, voxel_keys: Array, channels: ChannelValues | None = None) -> "Chunk":
        """For distinct Morton keys in ascending order."""
        return Chunk(cell, *pack_bricks(voxel_keys), len(voxel_keys), channels or {})

    @staticmethod
    def full(cell: Cell) -> "Chunk":
        """Every voxel of a cell, without channels."""
        keys = np.array([cell.first_key >> BRICK_BITS], np.int64)
        mask = FULL_BRICK if cell.height >= BRICK_HEIGHT else 255  # a grid of 2 is one octant
        spans = np.array([max(0, cell.height - BRICK_HEIGHT)], np.int32)
        return Chunk(cell, keys, np.array([mask], np.uint64), 8**cell.height, {}, spans)

    @staticmethod
    def joined(cell: Cell, pieces: Sequence["Chunk"]) -> "Chunk":
        """Of chunks within a cell, in order."""
        if len(pieces) == 1:
            return replace(pieces[0], cell=cell)
        spans = [
            np.zeros(len(p.keys), np.int32) if p.solid_spans is None else p.solid_spans
            for p in pieces
        ]
        return Chunk(
            cell,
            np.concatenate([piece.keys for piece in pieces]),
            np.concatenate([piece.masks for piece in pieces]),
            sum(piece.voxel_count for piece in pieces),
            {
                c: np.concatenate([piece.channels[c] for piece in pieces])
                for c in pieces[0].channels
            },
            np.concatenate(spans),
        )

    def on_host(self) -> "Chunk":
        """This chunk in NumPy arrays that stay valid. Device chunks override it."""
        return self

    def voxel_keys(self) -> Array:
        """Ascending int64 Morton keys of the listed voxels."""
        return unpack_bricks(self.keys, self._listed_masks())

    def coords(self) -> Array:
        """(n, 3) int32 grid coordinates of the listed voxels, in Morton order."""
        return morton.decode(self.voxel_keys())

    def split(self, max_voxels: int) -> Iterator["Chunk"]:
        """Chunks that list at most ``max_voxels`` (64 or more) each. None of them is empty."""
        rows_before = self._rows_before()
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
        """A chunk for each occupied cell of this height, or for each solid span that is higher."""
        if self.cell.height <= height:
            yield self
            return
        rows_before = self._rows_before()
        starts = run_starts(self.keys >> (3 * (height - BRICK_HEIGHT))).tolist()
        for start, stop in pairwise([*starts, len(self.keys)]):
            span = 0 if self.solid_spans is None else int(self.solid_spans[start])
            own = max(height, span + BRICK_HEIGHT)
            cell = Cell(own, int(self.keys[start]) >> (3 * (own - BRICK_HEIGHT)))
            yield self._sliced(cell, slice(start, stop), rows_before)

    def expanded(self, max_voxels: int) -> Iterator["Chunk"]:
        """`split`, with plain bricks in place of solid spans."""
        if self.solid_spans is None:
            yield from self.split(max_voxels)
        elif self.voxel_count <= max(max_voxels, _LEAST_SPAN_VOXELS):
            yield from self._with_all_listed(self.solid_spans).split(max_voxels)
        elif self.solid_spans[0] == self.cell.height - BRICK_HEIGHT:  # one span is the whole cell
            for child in map(Chunk.full, self.cell.children()):
                child.channels = self.channels  # which have no rows
                yield from child.expanded(max_voxels)
        else:
            rows_before = self._rows_before()
            for cell, entries in split_by_child(self.cell, self.keys, BRICK_HEIGHT):
                yield from self._sliced(cell, entries, rows_before).expanded(max_voxels)

    def _listed_masks(self) -> Array:
        spans = self.solid_spans
        return self.masks if spans is None else np.where(spans == 0, self.masks, np.uint64(0))

    def _rows_before(self) -> Array:
        """For each entry and for the end, how many listed voxels precede it."""
        before = np.zeros(len(self.keys) + 1, np.int64)
        np.cumsum(np.bitwise_count(self._listed_masks()), dtype=np.int64, out=before[1:])
        return before

    def _sliced(self, cell: Cell, entries: slice, rows_before: Array) -> "Chunk":
        first, stop = int(rows_before[entries.start]), int(rows_before[entries.stop])
        channels = {channel: values[first:stop] for channel, values in self.channels.items()}
        keys, masks = self.keys[entries], self.masks[entries]
        if self.solid_spans is None:
            return Chunk(cell, keys, masks, stop - first, channels)
        return Chunk.of_bricks(cell, keys, masks, channels, self.solid_spans[entries])

    def _with_all_listed(self, spans: Array) -> "Chunk":
        bricks = 1 << (3 * spans.astype(np.int64))
        keys = np.repeat(self.keys, bricks) + ranks_in_runs(bricks)
        channels = {channel: channel.filled(self.voxel_count) for channel in self.channels}
        if channels:
            was_listed = np.repeat(spans == 0, bricks * np.bitwise_count(self.masks))
            for channel, values in self.channels.items():
                channels[channel][was_listed] = values
        return Chunk(self.cell, keys, np.repeat(self.masks, bricks), self.voxel_count, channels)
