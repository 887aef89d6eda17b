"""Random access, by cell, to chunks that lie in spools."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, PARTITION_HEIGHT, Cell, Grid
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import StoredChunk


def stored_in(spool: Spool, chunks: Iterable[Chunk]) -> Iterator[StoredChunk]:
    """Store chunks as `StoredVoxels` needs them."""
    parts = (
        part for whole in chunks if whole.voxel_count for part in whole.cut_at(PARTITION_HEIGHT)
    )
    return (StoredChunk.put(spool, part) for part in parts)


class StoredVoxels:
    """Chunks in Morton order, none above a partition unless it is one span. It pickles small."""

    def __init__(self, grid: Grid, stored: Sequence[StoredChunk]) -> None:
        self.grid, self.stored = grid, stored
        self.voxel_count = sum(chunk.voxel_count for chunk in stored)
        self._firsts = [chunk.cell.first_key for chunk in stored]
        self._ends = [chunk.cell.first_key + 8**chunk.cell.height for chunk in stored]

    def overlapping(self, cell: Cell) -> Sequence[StoredChunk]:
        start = bisect_right(self._ends, cell.first_key)
        return self.stored[start : bisect_left(self._firsts, cell.first_key + 8**cell.height)]

    def chunks_in(self, cell: Cell) -> Iterator[Chunk]:
        for chunk in map(StoredChunk.load, self.overlapping(cell)):
            part = chunk.within(cell) if chunk.cell.height > cell.height else chunk
            yield from [part] if part.voxel_count else []

    def within(self, cell: Cell) -> Chunk:
        return Chunk.joined(cell, list(self.chunks_in(cell)) or [Chunk.empty(cell)])

    def around(self, cell: Cell, reach: int) -> list[StoredChunk]:
        """Return the chunks that may come within so many voxels of a cell."""
        (low, high), height = self._box(cell, reach), max(cell.height, reach.bit_length())
        places = list(product(*map(range, low >> height, (high >> height) + 1)))
        others = (Cell(height, key) for key in sorted(morton.encode(np.array(places)).tolist()))
        return list({c.cell: c for other in others for c in self.overlapping(other)}.values())

    def near(self, cell: Cell, reach: int) -> Chunk:
        """Return the entries that come within so many voxels of a cell, without channels."""
        first, last = morton.encode(self._box(cell, reach) >> BRICK_HEIGHT).tolist()
        parts = [Chunk.empty(cell)]
        for chunk in map(StoredChunk.load, self.around(cell, reach)):
            keys, spans, is_near = chunk.keys, chunk.spans, np.ones(len(chunk.keys), bool)
            ends = keys + (1 << (3 * spans.astype(np.int64))) - 1
            for bits in (morton.AXIS_BITS << axis for axis in range(3) if chunk.cell != cell):
                is_near &= (keys & bits <= last & bits) & (ends & bits >= first & bits)
            parts.append(Chunk(cell, keys[is_near], chunk.masks[is_near], 0, {}, spans[is_near]))
        return Chunk.joined(Cell(self.grid.depth), parts)

    def _box(self, cell: Cell, reach: int) -> Array:
        """Return the first and the last voxel within reach of a cell."""
        ends = np.add.outer([-reach, (1 << cell.height) + reach - 1], cell.corner)
        box: Array = np.clip(ends, 0, self.grid.size - 1)
        return box
