"""Sort triangles into the partitions that they really touch, out of core.

One pass cuts a cell into at most 16**3 bins. Bins above the partition size are cut again when
their turn comes, so the cost follows the occupied cells and never the whole grid.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import LATTICE_BITS, PARTITION_HEIGHT, Cell, Grid
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin, Bins
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.feed import group_size_for, records_on_host
from taichi_svo.voxelize.kernels.binning import sort_into_bins
from taichi_svo.voxelize.kernels.inputs import DeviceBatch
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH

_MAX_LEVELS = 4
_MOST_COPIES = 2  # So many batches are sorted at once, as a large triangle lands in many bins.


@dataclass(frozen=True)
class BinnedCell:
    """A cell and the triangles that touch it."""

    cell: Cell
    triangles: Bin
    patches: Bin  # the geometry records of a solid's patches, as `mending` defines them

    @property
    def is_gap(self) -> bool:
        return not (self.triangles.count or self.patches.count)


class Partitioner:
    """Sorts triangles into partitions, or with ``columns`` into their columns, ignoring z.

    With ``gaps`` it also lists the empty cells between the others, which may lie inside a solid.
    A cell also gets the triangles that come within ``margin`` voxels of it.
    """

    def __init__(
        self,
        device: Device,
        grid: Grid,
        budget: Budget,
        columns: bool = False,
        gaps: bool = False,
        margin: float = 0,
    ) -> None:
        self.scratch, self.grid, self.budget = Scratch(device), grid, budget
        self.columns, self.gaps = columns, gaps
        self.margin = math.ceil(margin * 2 ** (LATTICE_BITS - grid.depth))
        self._partition_height = min(grid.depth, PARTITION_HEIGHT)

    def splitter(self, cell: Cell, width: int, spool: Spool, least_levels: int = 0) -> "Splitter":
        remaining = cell.height - self._partition_height
        levels = (remaining - 1) % _MAX_LEVELS + 1 if remaining > 0 else least_levels
        return Splitter(self, cell, levels, width, spool)

    def is_final(self, binned: BinnedCell) -> bool:
        return binned.cell.height <= self._partition_height or binned.is_gap

    def split(self, binned: BinnedCell, spool: Spool, levels: int = 1) -> list[BinnedCell]:
        """Split a cell one pass toward its partitions, or a partition itself by ``levels``."""
        splitter = self.splitter(binned.cell, binned.triangles.width, spool, levels)
        for records in binned.triangles.batches(self.budget.batch_triangles):
            splitter.add_from_host(records)
        for records in binned.patches.batches(self.budget.batch_triangles):
            splitter.add_from_host(records, are_patches=True)
        return splitter.cells()

    def nested_spool(self) -> Spool:
        """Return a spool with a smaller budget, since each level of splitting holds one."""
        return Spool(self.budget.times(1 / 4))

    def partitions(self, binned: BinnedCell) -> Iterator[tuple[BinnedCell, float]]:
        """Yield the partitions of a cell in Morton order, each with its share of the cell."""
        if self.is_final(binned):
            yield binned, 1.0
            return
        children = self.split(binned, self.nested_spool())
        for child in children:
            for partition, share in self.partitions(child):
                yield partition, share / len(children)


class Splitter:
    """One pass over the triangles of a cell."""

    def __init__(
        self, partitioner: Partitioner, cell: Cell, levels: int, width: int, spool: Spool
    ) -> None:
        self._partitioner, self._cell, self._levels = partitioner, cell, levels
        self._bins, self._patches = (
            Bins(spool, 8**levels, columns, np.int32) for columns in (width, GEOMETRY_WIDTH)
        )
        self._scratch, self._device = partitioner.scratch, partitioner.scratch.device

    def add_from_host(self, records: Array, are_patches: bool = False) -> None:
        count, width = records.shape
        if count:
            self.add(
                DeviceBatch(self._scratch.upload("records", records), width, count), are_patches
            )

    def add(self, batch: DeviceBatch, are_patches: bool = False) -> None:
        bins = self._patches if are_patches else self._bins
        if self._levels:
            self._sort(batch, 0, batch.count, bins)
        else:
            bins.add_sorted(records_on_host(self._device, batch), np.array([batch.count]))

    def cells(self) -> list[BinnedCell]:
        return list(self._cells(self._cell, 0, len(self._bins.counts)))

    def _sort(self, batch: DeviceBatch, first: int, count: int, bins: Bins) -> None:
        device, bin_height = self._device, self._cell.height - self._levels
        grid, first_bin = self._partitioner.grid, np.array(self._cell.corner) >> bin_height
        last_bin = np.minimum(
            (np.array(grid.last_voxel) >> bin_height) - first_bin, 2**self._levels - 1
        )
        group_size = group_size_for(device, count)
        groups = -(-count // group_size)
        entries = 8**self._levels * groups
        places = self._scratch.filled("places", entries + 1, 0)

        def sort(copying: bool, sorted_records: I32s) -> None:
            device.launch(
                sort_into_bins,
                records=batch.records,
                width=batch.width,
                first=first,
                count=count,
                group_size=group_size,
                shift=LATTICE_BITS - grid.depth + bin_height,
                first_bin=tuple(first_bin.tolist()),
                last_bin=tuple(last_bin.tolist()),
                margin=self._partitioner.margin,
                axes=(1, 1, int(not self._partitioner.columns)),
                places=places,
                copying=copying,
                sorted_records=sorted_records,
            )

        sort(copying=False, sorted_records=batch.records)
        copies = self._scratch.scan(places, entries).total
        if copies > _MOST_COPIES * self._partitioner.budget.batch_triangles and count > 1:
            self._sort(batch, first, count // 2, bins)
            self._sort(batch, first + count // 2, count - count // 2, bins)
            return
        counts = np.diff(device.download(places, entries + 1, np.int32)[::groups])
        on_host = np.empty(copies * batch.width, np.int32)
        target = self._scratch.stand_in("sorted", on_host)
        sort(copying=True, sorted_records=target)
        device.copy(target, on_host, len(on_host))
        bins.add_sorted(on_host.reshape(-1, batch.width), counts)

    def _cells(self, cell: Cell, first: int, count: int) -> Iterator[BinnedCell]:
        span = slice(first, first + count)
        occupied = self._bins.counts[span].any() or self._patches.counts[span].any()
        if occupied and count > 1:
            for octant, child in enumerate(cell.children()):
                yield from self._cells(child, first + octant * count // 8, count // 8)
        elif occupied or (self._partitioner.gaps and self._partitioner.grid.meets(cell)):
            yield BinnedCell(cell, self._bins[first], self._patches[first])
