"""Chunks in a spool, and a tree of them that has no file of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.channels import Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.stream import Layout, Sink, VoxelSource
from taichi_svo.storage.spool import Spool, Stored


@dataclass
class StoredChunk:
    """A chunk in a spool. In a shared spool, this is how one is sent to another process."""

    cell: Cell
    keys: Stored
    masks: Stored
    voxel_count: int
    channels: dict[Channel, tuple[Stored, Stored]]  # of the listed voxels, and of the spans
    solid_spans: Stored | None
    size: int  # in bytes

    @classmethod
    def put(cls, spool: Spool, chunk: Chunk) -> "StoredChunk":
        start, put = spool.size, partial(Stored.put, spool)
        keys, masks = put(chunk.keys), put(chunk.masks)
        channels = {c: (put(v), put(chunk.span_values[c])) for c, v in chunk.channels.items()}
        spans = None if chunk.solid_spans is None else put(chunk.solid_spans)
        return cls(chunk.cell, keys, masks, chunk.voxel_count, channels, spans, spool.size - start)

    def load(self) -> Chunk:
        keys, masks = self.keys.load(), self.masks.load()
        listed, shared = ({c: pair[n].load() for c, pair in self.channels.items()} for n in (0, 1))
        spans = None if self.solid_spans is None else self.solid_spans.load()
        return Chunk(self.cell, keys, masks, self.voxel_count, listed, spans, shared)


class SpooledTree(Sink):
    """A sink, and afterwards a source. Beyond a quarter of the budget it moves to a file."""

    takes_solid_spans = True

    def __init__(self, layout: Layout, budget: Budget, inputs: Sequence[Path]) -> None:
        self.layout = layout
        self.files: Sequence[Path] = [file.absolute() for file in inputs]
        self.spool = Spool(Budget(4 * budget.total, budget.temp_dir))
        self.stored: list[StoredChunk] = []
        self.voxel_count = 0

    @classmethod
    def of(cls, source: VoxelSource, budget: Budget) -> "SpooledTree":
        tree = cls(source.layout, budget, source.files)
        for chunk in source.chunks(budget.chunk_voxels(bool(source.layout.channels))):
            tree.add(chunk)
        return tree

    @staticmethod
    def bytes_for(layout: Layout, census: Census) -> float:
        row = sum(channel.filled(1).nbytes for channel in layout.channels)
        # A solid lists only the bricks near its surface, which are about three quarters full.
        listed = census.surface if layout.band else min(census.voxels, 48 * census.bricks)
        return 16 * census.bricks + row * listed

    def add(self, chunk: Chunk) -> None:
        self.stored.append(StoredChunk.put(self.spool, chunk))
        self.voxel_count += chunk.voxel_count

    def finish(self) -> None:
        """Everything is in place already."""

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for stored in self.stored:
            yield from stored.load().split(max_voxels)

    @cached_property
    def node_count(self) -> int:
        nodes, previous = self.voxel_count, -1
        for chunk in map(StoredChunk.load, self.stored):
            keys = chunk.keys
            nodes += int(np.count_nonzero(chunk.masks.view(np.uint8)))
            for span, count in enumerate(np.bincount(chunk.spans).tolist()):
                # The octants and ancestors of a span's first brick are counted with all others.
                nodes += count * ((8 ** (span + 2) - 1) // 7 - 8 - (span + 1))
            for level in range(self.layout.depth - BRICK_HEIGHT + 1):
                # The first node of a level may have been counted with the chunk before.
                nodes += len(keys) - int(keys[0] == (previous >> (3 * level)))
                keys = (keys >> 3)[run_starts(keys >> 3)]
            previous = int(chunk.keys[-1])
        return max(nodes, 1)
