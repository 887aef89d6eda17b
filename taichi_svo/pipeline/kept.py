"""Chunks kept in a spool: a tree in memory, or a cluster task's share of one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from taichi_svo.arrays import Array, run_starts
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT, Cell, Chunk, Layout, Sink, VoxelSource, cut_into_chunks
from taichi_svo.storage.spool import Spool, Stored


@dataclass
class KeptChunk:
    cell: Cell
    voxel_count: int
    keys: Stored
    masks: Stored
    payload: Stored | None
    triangles: Stored | None

    @classmethod
    def put(cls, spool: Spool, chunk: Chunk) -> "KeptChunk":
        payload, triangles = (
            None if array is None else Stored.put(spool, array)
            for array in (chunk.payload, chunk.triangles)
        )
        bricks = Stored.put(spool, chunk.keys), Stored.put(spool, chunk.masks)
        return cls(chunk.cell, chunk.voxel_count, *bricks, payload, triangles)

    def load(self) -> Chunk:
        payload, triangles = (
            None if s is None else s.load() for s in (self.payload, self.triangles)
        )
        keys, masks = self.keys.load(), self.masks.load()
        return Chunk(self.cell, keys, masks, self.voxel_count, payload, triangles)


class KeptTree(Sink):
    """A sink, and afterwards a source. Beyond a quarter of the budget it moves to a file."""

    def __init__(self, layout: Layout, budget: Budget, inputs: Sequence[Path]) -> None:
        self.layout = layout
        self.files: Sequence[Path] = [file.absolute() for file in inputs]
        self._spool = Spool(Budget(4 * budget.total, budget.temp_dir))
        self._kept: list[KeptChunk] = []
        self.voxel_count = 0

    @classmethod
    def of(cls, source: VoxelSource, budget: Budget) -> "KeptTree":
        kept = cls(source.layout, budget, source.files)
        for chunk in source.chunks(budget.chunk_voxels(payload=True)):
            kept.add(chunk)
        return kept

    def add(self, chunk: Chunk) -> None:
        self._kept.append(KeptChunk.put(self._spool, chunk))
        self.voxel_count += chunk.voxel_count

    def finish(self) -> None:
        """Everything is in place already."""

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for chunk in map(KeptChunk.load, self._kept):
            yield from cut_into_chunks(
                chunk.cell, chunk.keys, chunk.masks, max_voxels, chunk.payload
            )

    def triangle_ids(self) -> Array:
        columns = (kept.triangles.load() for kept in self._kept if kept.triangles is not None)
        return np.concatenate([np.empty(0, np.int64), *columns])

    @cached_property
    def node_count(self) -> int:
        bricks = ((kept.keys.load(), kept.masks.load()) for kept in self._kept)
        return self.voxel_count + count_inner_nodes(self.layout.depth, bricks)


def count_inner_nodes(depth: int, bricks: Iterable[tuple[Array, Array]]) -> int:
    """The nodes above the voxels in an octree, given its (brick keys, masks) in order."""
    nodes, previous = 0, -1
    for keys, masks in bricks:
        nodes += int(np.count_nonzero(masks.view(np.uint8)))
        last = int(keys[-1])
        for level in range(depth - BRICK_HEIGHT + 1):
            nodes += len(keys) - int(keys[0] == previous >> 3 * level)
            keys = (keys >> 3)[run_starts(keys >> 3)]
        previous = last
    return max(nodes, 1)
