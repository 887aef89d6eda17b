"""Sort triangles into the partitions that they really touch, out of core.

One pass cuts a cell into at most 16**3 bins. Bins above the partition size are cut again when
their turn comes, so the cost follows the occupied cells and never the whole grid.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import LATTICE_BITS, Cell
from taichi_svo.storage.bins import Bin, Bins
from taichi_svo.storage.spool import Spool

_MAX_LEVELS = 4
_SPREAD = morton.encode(np.arange(1 << _MAX_LEVELS)[:, None] * [1, 0, 0]).astype(np.uint16)
_MAX_PAIRS = 1 << 14  # candidate (triangle, bin) pairs tested at once


@dataclass(frozen=True)
class BinnedCell:
    """A cell and the triangles that touch it."""

    cell: Cell
    triangles: Bin


@dataclass(frozen=True)
class Partitioner:
    depth: int
    partition_height: int
    budget: Budget
    # Ignore z, which gives the columns that stand on the partitions of the bottom layer.
    columns: bool = False
    # Also list the empty cells between the occupied ones, which may lie inside a solid.
    gaps: bool = False

    def splitter(self, cell: Cell, width: int, spool: Spool, least_levels: int = 0) -> "Splitter":
        remaining = cell.height - self.partition_height
        levels = (remaining - 1) % _MAX_LEVELS + 1 if remaining > 0 else least_levels
        return Splitter(self, cell, levels, Bins(spool, 8**levels, width, np.int32))

    def is_final(self, binned: BinnedCell) -> bool:
        return binned.cell.height == self.partition_height or not binned.triangles.count

    def split(self, binned: BinnedCell, spool: Spool) -> list[BinnedCell]:
        """Toward the partitions; a partition itself, which proved too dense, into eight."""
        splitter = self.splitter(binned.cell, binned.triangles.width, spool, least_levels=1)
        for records in binned.triangles.batches(self.budget.batch_triangles):
            splitter.add(records)
        return splitter.cells()

    def nested_spool(self) -> Spool:
        """A smaller one, since each level of splitting holds one."""
        return Spool(Budget(self.budget.total // 4, self.budget.temp_dir))

    def partitions(self, binned: BinnedCell) -> Iterator[tuple[BinnedCell, float]]:
        """The partitions of a cell in Morton order, each with its share of the cell."""
        if self.is_final(binned):
            yield binned, 1.0
            return
        children = self.split(binned, self.nested_spool())
        for child in children:
            for partition, share in self.partitions(child):
                yield partition, share / len(children)


class Splitter:
    """One pass over the triangles of a cell."""

    def __init__(self, partitioner: Partitioner, cell: Cell, levels: int, bins: Bins) -> None:
        self._cell, self._levels, self._bins = cell, levels, bins
        self._columns, self._gaps = partitioner.columns, partitioner.gaps
        self._shift = LATTICE_BITS - partitioner.depth + cell.height - levels
        self._first = np.array(cell.corner, np.int32) >> cell.height - levels

    def add(self, records: Array) -> None:
        if not self._levels:
            self._bins.add(np.zeros(len(records), np.uint8), records)
            return
        points = np.ascontiguousarray(records[:, :9].T).reshape(3, 3, -1)  # corner, axis, triangle
        if self._columns:
            points = points * np.array([1, 1, 0], np.int32)[:, None]
        low = self._bin_of(np.minimum(np.minimum(points[0], points[1]), points[2]))
        high = self._bin_of(np.maximum(np.maximum(points[0], points[1]), points[2]))
        numbers, (x, y, z) = _bin_number(low), low != high
        straddlers = np.flatnonzero(x | y | z)
        if not len(straddlers):
            self._bins.add(numbers, records)
            return
        sizes = (high[:, straddlers] - low[:, straddlers]).astype(np.int64) + 1
        candidates = np.ones(len(records), np.int64)
        candidates[straddlers] = sizes.prod(axis=0)
        # Large triangles make many pairs, so take the batch in pieces.
        pieces = np.cumsum(candidates[straddlers]) // _MAX_PAIRS
        cuts = np.flatnonzero(np.diff(pieces)) + 1
        edges = [0, *straddlers[cuts].tolist(), len(records)]
        for number, group in enumerate(np.split(np.arange(len(straddlers)), cuts)):
            start, stop = edges[number], edges[number + 1]
            picks = np.repeat(np.arange(start, stop), candidates[start:stop])
            pairs = np.flatnonzero(candidates[picks] > 1)
            counts = candidates[straddlers[group]]
            bins = low[:, picks[pairs]] + _box_offsets(sizes[:, group], counts)
            pair_numbers, keep = numbers[picks], np.ones(len(picks), bool)
            pair_numbers[pairs] = _bin_number(bins)
            centres = (bins + self._first[:, None] + 0.5) * (1 << self._shift)
            keep[pairs] = _touches(points[:, :, picks[pairs]] - centres, 0.5 * (1 << self._shift))
            self._bins.add(pair_numbers[keep], records, picks[keep])

    def cells(self) -> list[BinnedCell]:
        return list(self._cells(self._cell, 0, len(self._bins.counts)))

    def _cells(self, cell: Cell, first: int, count: int) -> Iterator[BinnedCell]:
        occupied = self._bins.counts[first : first + count].any()
        if occupied and count > 1:
            for octant, child in enumerate(cell.children()):
                yield from self._cells(child, first + octant * count // 8, count // 8)
        elif occupied or self._gaps:
            yield BinnedCell(cell, self._bins[first])

    def _bin_of(self, points: Array) -> Array:
        """Overwrites the points. The cube's far side is clipped into the last bin."""
        points >>= self._shift
        points -= self._first[:, None]
        return points.clip(0, (1 << self._levels) - 1, out=points).astype(np.uint8)


def _bin_number(bins: Array) -> Array:
    x, y, z = _SPREAD.take(bins)
    numbers: Array = x | y << 1 | z << 2
    return numbers


def _box_offsets(sizes: Array, counts: Array) -> Array:
    """(3, pairs): every offset in each of the boxes of (3, n) ``sizes``."""
    rest, x = np.divmod(ranks_in_runs(counts), np.repeat(sizes[0], counts))
    z, y = np.divmod(rest, np.repeat(sizes[1], counts))
    return np.stack([x, y, z])


def _touches(points: Array, half: float) -> Array:
    """Whether (corner, axis, n) triangles may meet a box around the origin.

    The separating-axis test in float64. The box is grown by more than any rounding error, so no
    overlap is lost; the kernels decide exactly.
    """
    half += 0.25
    edges = np.roll(points, -1, axis=0) - points
    normal = np.cross(edges[0], edges[1], axis=0)
    touching: Array = np.abs((normal * points[0]).sum(axis=0)) <= half * np.abs(normal).sum(axis=0)
    for u, v, w in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        sign = np.where(normal[w] < 0, -1.0, 1.0)
        inward = sign * (edges[:, v] * points[:, u] - edges[:, u] * points[:, v])
        touching &= (inward >= -half * (np.abs(edges[:, u]) + np.abs(edges[:, v]))).all(axis=0)
    return touching
