"""Random access, by cell, to chunks that lie in spools."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.bricks import end_bricks
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, PARTITION_HEIGHT, Cell, Grid, cells_at
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import StoredChunk

_LAST_BRICKS = 8 ** np.arange(20) - 1  # of a solid span of each height
_AXES = [morton.AXIS_BITS << axis for axis in range(3)]  # Masked keys order as coordinates do.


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
        """Return the chunks whose cells come within so many voxels of a cell."""
        (low, high), height = (
            _box(cell, reach, self.grid.size),
            max(cell.height, reach.bit_length()),
        )
        places = list(product(*map(range, low >> height, (high >> height) + 1)))
        others = cells_at(height, np.array(places))
        found = {chunk.cell: chunk for other in others for chunk in self.overlapping(other)}
        first, last = _bricks_within(cell, reach, self.grid.size)
        return [chunk for chunk in found.values() if _meets(chunk.cell, first, last)]

    def near(self, cell: Cell, reach: int) -> Chunk:
        """Return the entries that come within so many voxels of a cell, without channels."""
        parts = [Chunk.empty(cell)]
        for chunk in map(StoredChunk.load, self.around(cell, reach)):
            near = self.is_near(chunk, cell, reach)
            parts.append(Chunk(cell, chunk.keys[near], chunk.masks[near], 0, {}, chunk.spans[near]))
        return Chunk.joined(Cell(self.grid.depth), parts)

    def is_near(self, chunk: Chunk, cell: Cell, reach: int) -> Array:
        """Flag the entries of a chunk that come within so many voxels of a cell."""
        first, last = _bricks_within(cell, reach, self.grid.size)
        keys, flags = chunk.keys, np.ones(len(chunk.keys), bool)
        low, high = end_bricks(chunk.cell)
        for bits in _AXES:
            if high & bits > last & bits:
                flags &= keys & bits <= last & bits
            if low & bits < first & bits:
                ends = keys | _LAST_BRICKS.take(chunk.spans)
                flags &= ends & bits >= first & bits
        return flags


def _meets(cell: Cell, first: int, last: int) -> bool:
    """Return whether a cell meets the box between two bricks."""
    low, high = end_bricks(cell)
    return all(low & bits <= last & bits and high & bits >= first & bits for bits in _AXES)


def _box(cell: Cell, reach: int, size: int) -> Array:
    """Return the first and the last voxel within reach of a cell."""
    box: Array = np.clip(
        np.add.outer([-reach, (1 << cell.height) + reach - 1], cell.corner), 0, size - 1
    )
    return box


@lru_cache(maxsize=1)
def _bricks_within(cell: Cell, reach: int, size: int) -> list[int]:
    keys: list[int] = morton.encode(_box(cell, reach, size) >> BRICK_HEIGHT).tolist()
    return keys
