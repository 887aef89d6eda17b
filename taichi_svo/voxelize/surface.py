"""Voxelize one partition at a time on the device."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from taichi_svo.arrays import halves
from taichi_svo.backend.device import Device, DeviceArray, DeviceChunk, Scratch
from taichi_svo.budget import Budget
from taichi_svo.chunks import BLOCK_HEIGHT, BRICK_BITS, Cell
from taichi_svo.rows import GEOMETRY_WIDTH
from taichi_svo.storage.bins import Bin


@dataclass
class Surface:
    """The voxels that triangles set in a cell, with the block table of `kernels.voxelize`."""

    chunk: DeviceChunk  # which may be empty
    brick_starts: DeviceArray
    occupied: DeviceArray
    voxel_starts: DeviceArray

    @property
    def table(self) -> tuple[DeviceArray, ...]:
        return self.brick_starts, self.occupied, self.chunk.masks, self.voxel_starts


class TriangleFeed:
    """Brings the triangles of a bin to the device, in the form that the kernels take."""

    def __init__(self, scratch: Scratch, depth: int, budget: Budget) -> None:
        self._scratch, self._depth = scratch, depth
        self._batch_size = budget.batch_triangles
        self._resident: tuple[Bin, DeviceArray] | None = None

    def batches(self, triangles: Bin) -> Iterator[tuple[tuple[DeviceArray, int, int], int]]:
        """((rows, width, count), number of the first row), for each batch."""
        if self._resident is not None and self._resident[0] is triangles:
            yield (self._resident[1], triangles.width, triangles.count), 0
            return
        first = 0
        # Shading passes over all voxels for each batch, so its batches are larger.
        size = self._batch_size * (1 if triangles.width == GEOMETRY_WIDTH else 4)
        for rows in triangles.batches(size):
            uploaded = self._scratch.upload("rows", rows)
            self._resident = (triangles, uploaded) if len(rows) == triangles.count else None
            yield (uploaded, triangles.width, len(rows)), first
            first += len(rows)

    def launches(
        self, triangles: Bin, corner: tuple[int, int, int], size: int
    ) -> Iterator[tuple[tuple[Any, ...], int]]:
        """(leading arguments of a rasterizing kernel, number of the first row)."""
        tile_height = self._scratch.device.tile_height
        for batch, first in self.batches(triangles):
            large = self._scratch.get("large", batch[2] + 1)
            yield (*batch, *corner, size, self._depth, tile_height, large), first


class SurfaceVoxelizer:
    def __init__(self, device: Device, feed: TriangleFeed, max_voxels: int) -> None:
        self._device, self._feed, self._max_voxels = device, feed, max_voxels
        self._scratch = Scratch(device)
        self._kernels, self._store = device.kernels("voxelize"), device.store()

    def surface(self, cell: Cell, triangles: Bin) -> Surface | None:
        """The surface in a cell no larger than a partition; None if it has too many voxels."""
        try:
            for arguments, _ in self._feed.launches(triangles, cell.corner, 1 << cell.height):
                self._kernels.mark_voxels(*arguments, self._store)
            return self._extract(cell)
        except BaseException:
            # The store outlives this build, and must not carry its voxels into the next.
            self._extract(cell)
            raise

    def _extract(self, cell: Cell) -> Surface | None:
        scratch, store = self._scratch, self._store
        blocks = 8 ** max(0, cell.height - BLOCK_HEIGHT)
        span = min(blocks, self._device.block_span)
        groups = blocks // span
        tallies = scratch.get("tallies", 2 * groups + 1)
        occupied = scratch.get("occupied", blocks, np.uint64)
        counted = store, groups, span, tallies, occupied
        self._kernels.count_bricks(*counted)
        bricks, total = scratch.scan(tallies, 2 * groups, probe=groups)
        voxels = total - bricks
        # A lone voxel brings a brick and its ancestors, and costs several times as much.
        weight = max(voxels, 2 * voxels // 3 + 4 * bricks)
        keep = weight <= self._max_voxels or cell.height <= BLOCK_HEIGHT
        keys = scratch.get("keys", bricks * keep, np.int64)
        masks = scratch.get("masks", bricks * keep, np.uint64)
        voxel_starts = scratch.get("voxel starts", bricks * keep)
        brick_starts = scratch.get("brick starts", blocks)
        first_key = halves(cell.first_key >> BRICK_BITS)
        self._kernels.extract_bricks(
            *counted, first_key, keep, keys, masks, brick_starts, voxel_starts
        )
        chunk = DeviceChunk(cell, keys, masks, voxels, device=self._device, brick_count=bricks)
        return Surface(chunk, brick_starts, occupied, voxel_starts) if keep else None
