"""Put voxels that come in any order into Morton order, out of core."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import ChannelValues
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.coarsen import Pool
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.stream import Layout
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool

_LEVELS_AT_ONCE = 3
_KEY = "Morton key"

Batches = Iterable[tuple[Array, ChannelValues]]  # (n, 3) coordinates, and their channels


def pooled_chunk(cell: Cell, keys: Array, channels: ChannelValues) -> Chunk:
    """Make a chunk from keys in any order. Repeats are pooled like the voxels of a coarser cell."""
    pool = Pool(keys, None, channels).taken(np.argsort(keys, kind="stable"))
    if len(run_starts(pool.keys)) == len(keys):
        return Chunk.of_voxels(cell, pool.keys, pool.partial)
    pool = pool.merged()
    return Chunk.of_voxels(cell, pool.keys, pool.values())


class SortedVoxels:
    """A `VoxelSource` that calls ``batches`` on each pass, for voxels that lie within the grid."""

    def __init__(
        self, layout: Layout, batches: Callable[[], Batches], budget: Budget, files: Sequence[Path]
    ) -> None:
        self.layout, self.files, self._batches, self._budget = layout, files, batches, budget
        columns = [(c.name, c.dtype, c.shape_for(1)[1:]) for c in layout.channels]
        self._row = np.dtype([(_KEY, np.int64), *columns])

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        rows = (self._rows(*batch) for batch in self._batches())
        return self._sorted(Cell(self.layout.depth), rows, max_voxels)

    def _rows(self, coords: Array, channels: ChannelValues) -> Array:
        rows = np.empty(len(coords), self._row)
        rows[_KEY] = morton.encode(coords)
        for channel in self.layout.channels:
            rows[channel.name] = channels[channel]
        return rows

    def _sorted(self, cell: Cell, batches: Iterable[Array], limit: int) -> Iterator[Chunk]:
        levels = max(0, min(_LEVELS_AT_ONCE, cell.height - BRICK_HEIGHT))
        bins = Bins(Spool(self._budget.times(1 / 4)), 8**levels, 1, self._row)
        for rows in batches:
            bins.add((rows[_KEY] - cell.first_key) >> (3 * (cell.height - levels)), rows[:, None])
        for number in np.flatnonzero(bins.counts).tolist():
            child, held = cell.descendant(levels, number), bins[number]
            if held.count > limit and child.height > BRICK_HEIGHT:
                yield from self._sorted(child, (rows[:, 0] for rows in held.batches(limit)), limit)
                continue
            rows = next(held.batches(held.count))[:, 0]
            channels = {channel: rows[channel.name] for channel in self.layout.channels}
            yield from pooled_chunk(child, rows[_KEY], channels).split(limit)
