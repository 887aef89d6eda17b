"""Voxelize one partition at a time on the device."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import halves
from taichi_svo.core.bricks import BRICK_BITS
from taichi_svo.core.grid import BLOCK_HEIGHT, Cell
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.device_chunk import DeviceChunk
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.kernels.activation import activate_blocks
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.small import mark_small
from taichi_svo.voxelize.kernels.stores import BLOCKS, PortableStore, SparseStore, Store
from taichi_svo.voxelize.kernels.surface import count_bricks, extract_bricks, mark_others

_GROUP_BLOCKS_ON_CPU = 64  # A CPU thread reads so many blocks of the store, and a GPU thread one.


@dataclass
class Surface:
    """The voxels that triangles set in a cell."""

    chunk: DeviceChunk  # It may be empty.
    table: BlockTable


class SurfaceVoxelizer:
    def __init__(
        self, device: Device, feed: TriangleFeed, max_voxels: int, has_short_path: bool
    ) -> None:
        self._device, self._feed, self._max_voxels = device, feed, max_voxels
        self._scratch = Scratch(device)
        self._short_path = self._mark_small if has_short_path else None
        self._store: Store = (
            device.resident(SparseStore) if device.sparse else device.resident(PortableStore)
        )

    def surface(self, cell: Cell, *bins: Bin) -> Surface | None:
        """Return the surface in a cell up to a partition's size, or None for too many voxels."""
        try:
            for triangles in bins:
                self._feed.rasterize(triangles, cell, self._short_path, self._mark_others)
            return self._extract(cell)
        except BaseException:
            # The store outlives this build, and must not carry its voxels into the next.
            self._extract(cell)
            raise

    def _activate(self, region: Region) -> None:
        if self._device.arch == "cuda" and isinstance(self._store, SparseStore):
            large, wanted = self._feed.list_for("large", region), self._scratch.ints("used", BLOCKS)
            self._device.launch(activate_blocks, region, large, wanted, self._store)

    def _mark_small(self, region: Region, others: I32s) -> None:
        self._activate(region)
        self._device.launch(mark_small, region, others, self._store)

    def _mark_others(self, region: Region, others: I32s) -> None:
        if self._short_path is None:
            self._activate(region)
        large = self._feed.list_for("large", region)
        self._device.launch(mark_others, region, others, large, self._store)

    def _extract(self, cell: Cell) -> Surface | None:
        device, scratch = self._device, self._scratch
        blocks = 8 ** max(0, cell.height - BLOCK_HEIGHT)
        group_blocks = min(blocks, _GROUP_BLOCKS_ON_CPU if device.is_cpu else 1)
        groups = blocks // group_blocks
        tallies = scratch.ints("tallies", 2 * groups + 1)
        occupied = scratch.get("occupied", blocks, np.uint64)
        device.launch(count_bricks, self._store, groups, group_blocks, tallies, occupied)
        bricks, total = scratch.scan(tallies, 2 * groups, probe=groups)
        voxels = total - bricks
        # A lone voxel brings a brick and its ancestors, and costs several times as much.
        weight = max(voxels, 2 * voxels // 3 + 4 * bricks)
        keep = weight <= self._max_voxels or cell.height <= BLOCK_HEIGHT
        keys = scratch.get("keys", bricks * keep, np.int64)
        table = BlockTable(
            occupied=occupied,
            brick_starts=scratch.ints("brick starts", blocks),
            masks=scratch.get("masks", bricks * keep, np.uint64),
            voxel_starts=scratch.ints("voxel starts", bricks * keep),
        )
        device.launch(
            extract_bricks,
            store=self._store,
            groups=groups,
            group_blocks=group_blocks,
            tallies=tallies,
            first_key=halves(cell.first_key >> BRICK_BITS),
            keep=keep,
            keys=keys,
            table=table,
        )
        chunk = DeviceChunk(cell, keys, table.masks, voxels, device=device, brick_count=bricks)
        return Surface(chunk, table) if keep else None
