"""A tree that has no file of its own."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.core.stream import Layout, Sink, VoxelSource
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.stored_chunk import StoredChunk


class SpooledTree(Sink):
    """A sink, and afterwards a source. Beyond a quarter of the budget it moves to a file."""

    def __init__(self, layout: Layout, budget: Budget, inputs: Sequence[Path]) -> None:
        self.layout = layout
        self.files: Sequence[Path] = [file.absolute() for file in inputs]
        self._spool = Spool(Budget(4 * budget.total, budget.temp_dir))
        self.stored: list[StoredChunk] = []
        self.voxel_count = 0

    @classmethod
    def of(cls, source: VoxelSource, budget: Budget) -> "SpooledTree":
        tree = cls(source.layout, budget, source.files)
        for chunk in source.chunks(budget.chunk_voxels(payload=True)):
            tree.add(chunk)
        return tree

    @staticmethod
    def bytes_for(layout: Layout, census: Census) -> float:
        row = sum(channel.filled(1).nbytes for channel in layout.channels)
        return 16 * census.bricks + row * (census.surface if layout.band else census.voxels)

    def add(self, chunk: Chunk) -> None:
        self.stored.append(StoredChunk.put(self._spool, chunk))
        self.voxel_count += chunk.voxel_count

    def finish(self) -> None:
        """Everything is in place already."""

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for stored in self.stored:
            yield from stored.load().split(max_voxels)

    @cached_property
    def node_count(self) -> int:
        bricks = ((stored.keys.load(), stored.masks.load()) for stored in self.stored)
        return self.voxel_count + _count_inner_nodes(self.layout.depth, bricks)


def _count_inner_nodes(depth: int, bricks: Iterable[tuple[Array, Array]]) -> int:
    """The nodes above the voxels in an octree, given its (brick keys, masks) in order."""
    nodes, previous = 0, -1
    for keys, masks in bricks:
        nodes += int(np.count_nonzero(masks.view(np.uint8)))
        last = int(keys[-1])
        for level in range(depth - BRICK_HEIGHT + 1):
            # The first node of a level may have been counted with the chunk before.
            nodes += len(keys) - int(keys[0] == (previous >> (3 * level)))
            keys = (keys >> 3)[run_starts(keys >> 3)]
        previous = last
    return max(nodes, 1)
