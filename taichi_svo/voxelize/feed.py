"""Bring the triangles of a bin to the device, in the form that the kernels take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import Grid
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.voxelize.kernels.tiles import REGION_HEIGHT
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH

_LEAST_GROUP = 64
_GROUPS_ON_CPU, _GROUPS_ON_GPU = 32, 512  # each has a count for each of up to 16**3 bins


@dataclass(frozen=True)
class DeviceBatch:
    records: I32s
    width: int
    count: int
    first_triangle: int = 0  # its place in the bin or the mesh

    def on_host(self, device: Device) -> Array:
        """(count, width). On the CPU these are the records themselves."""
        size = self.count * self.width
        words = (
            self.records[:size] if device.is_cpu else device.download(self.records, size, np.int32)
        )
        return words.reshape(self.count, self.width)


def group_size_for(device: Device, count: int) -> int:
    """How many consecutive triangles one thread takes, where it must keep their order."""
    return max(_LEAST_GROUP, -(-count // (_GROUPS_ON_CPU if device.is_cpu else _GROUPS_ON_GPU)))


class RegionArguments(TypedDict):
    """What every rasterizing kernel takes: a batch, and the cube of voxels to work on."""

    records: I32s
    width: int
    count: int
    depth: int
    last: tuple[int, int, int]  # voxel of the grid
    corner: tuple[int, int, int]
    size: int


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

    def region(
        self, batch: DeviceBatch, corner: tuple[int, int, int], size: int
    ) -> RegionArguments:
        assert size <= 1 << REGION_HEIGHT, "tiles, keys and the store cover no more"
        return RegionArguments(
            records=batch.records,
            width=batch.width,
            count=batch.count,
            depth=self._grid.depth,
            last=self._grid.last_voxel,
            corner=corner,
            size=size,
        )

    def list_for(self, name: str, batch: DeviceBatch) -> I32s:
        """Scratch in which a kernel lists some of the triangles, after their number."""
        return self.scratch.ints(name, batch.count + 1)
