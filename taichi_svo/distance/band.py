"""From the binned cells of a mesh to the chunks of its sparse distance field.

Their voxels are those of the band, and for a signed field all that are inside. Beyond the band,
those have the channel's fill value, minus infinity.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.bricks import BRICK_BITS, FULL_BRICK
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.leaves import LEAF_HEIGHT, LEAF_VOXELS, REGION_HEIGHT, field_chunk
from taichi_svo.distance import band_kernels
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.voxelizer import Voxelizer

KERNEL_MODULES = [band_kernels.__name__]


class BandVoxelizer(Voxelizer):
    """The triangles must have been binned with the band as their margin."""

    def __init__(
        self,
        device: Device,
        settings: VoxelizeSettings,
        budget: Budget,
        columns: Sequence[BinnedCell],
    ) -> None:
        super().__init__(device, settings, budget, columns)
        assert settings.layout.band is not None
        self._band, self._grid = settings.layout.band, settings.layout.grid
        self._device, self._scratch = device, Scratch(device)
        self._feed = TriangleFeed(device, self._grid, budget)
        cells = 8 ** max(min(self._grid.depth, REGION_HEIGHT), LEAF_HEIGHT)
        self._squares = self._scratch.filled("squares", cells, band_kernels.FAR)

    def _gap_chunks(self, cell: Cell) -> Iterator[Chunk]:
        for chunk in self._filler.gap(cell):
            listed = int(np.bitwise_count(chunk.masks[chunk.solid_spans == 0]).sum(dtype=np.int64))
            yield replace(chunk, channels={DISTANCE: DISTANCE.filled(listed)})

    def _chunks_at_once(self, binned: BinnedCell) -> Iterable[Chunk] | None:
        inside: dict[Cell, Chunk] = {}
        if self._band.is_signed:
            surface = self._surfaces.surface(binned.cell, binned.triangles, binned.patches)
            if surface is None:
                return None
            inside = {
                part.cell: part for part in self._filler.centres(surface).cut_at(REGION_HEIGHT)
            }
        regions = [binned]
        if binned.cell.height > REGION_HEIGHT:
            levels, spool = binned.cell.height - REGION_HEIGHT, self._partitioner.nested_spool()
            regions = self._partitioner.split(binned, spool, levels)
        near = {region.cell: region for region in regions if not region.is_gap}
        cells = sorted({*near, *inside}, key=lambda cell: cell.key)
        chunks = (self._region_chunk(cell, near.get(cell), inside.get(cell)) for cell in cells)
        return (chunk for chunk in chunks if chunk.voxel_count)

    def _region_chunk(self, cell: Cell, near: BinnedCell | None, inside: Chunk | None) -> Chunk:
        device, scratch, masks = self._device, self._scratch, _dense_masks(cell, inside)
        is_full = (masks == FULL_BRICK).all(axis=1)
        is_dense = masks.any(axis=1) & ~is_full
        if near:
            is_dense |= self._measured(near, len(masks))
        chosen = np.flatnonzero(is_dense)
        distances = np.empty(LEAF_VOXELS * is_dense.sum(), np.float32)
        if len(chosen):
            target = scratch.stand_in("distances", distances)
            device.launch(
                band_kernels.take_leaves,
                count=len(chosen),
                leaves=scratch.upload("leaves", chosen.astype(np.int32)),
                inside=scratch.upload("inside", masks[chosen]),
                last=self._last_in(cell),
                band=self._band.width,
                voxel_size=self._grid.voxel_size,
                squares=self._squares,
                distances=target,
            )
            device.copy(target, distances, len(distances))
        first, (solid, heights) = cell.first_key // LEAF_VOXELS, _as_spans(is_full & ~is_dense)
        return field_chunk(
            cell, first + chosen, distances.reshape(-1, LEAF_VOXELS), first + solid, heights
        )

    def _measured(self, near: BinnedCell, leaves: int) -> Array:
        """Which leaves have voxels of the band. Patches count, so that covered holes have some."""
        touched, cell = self._scratch.filled("touched", leaves, 0), near.cell
        self._device.guard.check()
        for triangles in (near.triangles, near.patches):
            for batch in self._feed.batches(triangles):
                self._device.launch(
                    band_kernels.measure_triangles,
                    records=batch.records,
                    count=batch.count,
                    depth=self._grid.depth,
                    corner=cell.corner,
                    last=self._last_in(cell),
                    band=self._band.width,
                    squares=self._squares,
                    touched=touched,
                )
        flags: Array = self._device.download(touched, leaves, np.int32) != 0
        return flags

    def _last_in(self, cell: Cell) -> tuple[int, ...]:
        last = np.subtract(self._grid.last_voxel, cell.corner)
        return tuple(np.minimum(last, (1 << cell.height) - 1).tolist())


def _dense_masks(cell: Cell, chunk: Chunk | None) -> Array:
    """(leaves, 8) for all of a cell."""
    masks = np.zeros(8 ** max(cell.height - BRICK_HEIGHT, 1), np.uint64)
    if chunk is not None and chunk.solid_spans is not None:
        bricks = 1 << (3 * chunk.solid_spans.astype(np.int64))
        places = (chunk.keys - (cell.first_key >> BRICK_BITS)).repeat(bricks) + ranks_in_runs(
            bricks
        )
        masks[places] = chunk.masks.repeat(bricks)
    return masks.reshape(-1, 8)


def _as_spans(is_solid: Array) -> tuple[Array, Array]:
    """The first leaves and the heights of the fewest cells that hold just these leaves."""
    firsts, heights, height = [], [], 0
    while True:
        siblings = is_solid.reshape(-1, min(8, len(is_solid)))
        parents = np.asarray(siblings.all(axis=1) & (len(is_solid) > 1))
        firsts.append(np.flatnonzero(is_solid & ~parents.repeat(siblings.shape[1])) << (3 * height))
        heights.append(np.full(len(firsts[-1]), height))
        if not parents.any():
            return np.concatenate(firsts), np.concatenate(heights)
        is_solid, height = parents, height + 1
