"""Bring the triangles of a bin to the device, in the form that the kernels take."""

from collections.abc import Callable, Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import PARTITION_HEIGHT, Cell, Grid
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.voxelize.kernels.inputs import DeviceBatch, Region
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH

_LEAST_GROUP = 64
_GROUPS_ON_CPU, _GROUPS_ON_GPU = 32, 512  # Each has a count for each of up to 16**3 bins.


Path = Callable[[Region, I32s], None]  # It launches a kernel, with the list of other triangles.


def records_on_host(device: Device, batch: DeviceBatch) -> Array:
    """Return (count, width) words. On the CPU these are the records themselves."""
    size, records = batch.count * batch.width, batch.records
    words = device.view(records, size, np.int32)
    return words.reshape(batch.count, batch.width)


def group_size_for(device: Device, count: int) -> int:
    """Return how many consecutive triangles one thread takes, where it must keep their order."""
    return max(_LEAST_GROUP, -(-count // (_GROUPS_ON_CPU if device.is_cpu else _GROUPS_ON_GPU)))


class TriangleFeed:
    def __init__(self, device: Device, grid: Grid, budget: Budget) -> None:
        self.scratch, self._grid = Scratch(device), grid
        self._batch_size = budget.batch_triangles
        # A bin that fits one batch stays on the device for the passes that follow.
        self._whole_bin: tuple[Bin, DeviceBatch] | None = None

    def batches(self, triangles: Bin) -> Iterator[DeviceBatch]:
        if self._whole_bin is not None and self._whole_bin[0] is triangles:
            yield self._whole_bin[1]
            return
        first = 0
        # Shading passes over all voxels for each batch, so its batches are larger.
        size = self._batch_size * (1 if triangles.width == GEOMETRY_WIDTH else 4)
        for records in triangles.batches(size):
            uploaded = self.scratch.upload("records", records)
            batch = DeviceBatch(uploaded, triangles.width, len(records), first)
            self._whole_bin = (triangles, batch) if batch.count == triangles.count else None
            yield batch
            first += batch.count

    def regions(self, triangles: Bin, cell: Cell, size: int | None = None) -> Iterator[Region]:
        """Yield each batch as seen from a cell, or from a smaller cube at its corner."""
        extent = (size or 1 << cell.height,) * 3
        assert extent[0] <= 1 << PARTITION_HEIGHT, "tiles, keys and the store cover no more"
        for batch in self.batches(triangles):
            yield Region(batch, self._grid.depth, self._grid.last_voxel, cell.corner, extent)

    def rasterize(self, triangles: Bin, cell: Cell, short: Path | None, general: Path) -> None:
        """Send small triangles down the short path, which lists the others for the general one."""
        for region in self.regions(triangles, cell):
            if short is None:
                everyone = np.append(region.count, np.arange(region.count)).astype(np.int32)
                general(region, self.scratch.upload("others", everyone))
                continue
            short(region, others := self.list_for("others", region))
            # A GPU would have to be waited for, to learn that none is left.
            if not self.scratch.device.is_cpu or others[0]:
                general(region, others)

    def list_for(self, name: str, region: Region) -> I32s:
        """Return scratch in which a kernel lists some of the triangles, after their number."""
        return self.scratch.ints(name, region.count + 1)
