"""From the binned cells of a mesh to the chunks of its sparse distance field.

Their voxels are those of the band, and for a signed field all that are inside. Beyond the band,
those have the channel's fill value, minus infinity.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.boxes import without_overhang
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
            levels, spool = binned.cell.height - REGION_HEIGHT, self.partitioner.nested_spool()
            regions = self.partitioner.split(binned, spool, levels)
        near = {region.cell: region for region in regions if not region.is_gap}
        cells = sorted({*near, *inside}, key=lambda cell: cell.key)
        chunks = (self._region_chunk(cell, near.get(cell), inside.get(cell)) for cell in cells)
        return (chunk for chunk in chunks if chunk.voxel_count)

    def _region_chunk(self, cell: Cell, near: BinnedCell | None, inside: Chunk | None) -> Chunk:
        listed = self._measured(near) if near else np.zeros(_bricks_in(cell), np.uint64)
        signs, solid = np.zeros_like(listed), np.empty((2, 0), np.int64)
        if inside:
            signs = _dense_masks(inside, cell)
            is_solid = _all_in_leaf((signs == FULL_BRICK) & (listed == 0))
            listed |= np.where(is_solid.repeat(8), 0, signs)
            solid = np.array(_as_spans(is_solid))
        bricks = np.flatnonzero(listed != 0)
        keys, masks = bricks + (cell.first_key >> BRICK_BITS), listed[bricks]
        distances = self._taken(bricks, masks, signs[bricks])
        if not self._grid.holds(cell):
            keys, masks, distances = without_overhang(keys, masks, distances, self._grid)
        first_leaf = cell.first_key // LEAF_VOXELS
        return field_chunk(cell, keys, masks, distances, first_leaf + solid[0], solid[1])

    def _measured(self, near: BinnedCell) -> Array:
        """The band, as a mask for each brick. Patches count, so that covered holes have some."""
        cell, bricks, last = near.cell, _bricks_in(near.cell), self._last_in(near.cell)
        touched = self._scratch.filled("touched", bricks, 0)
        masks = self._scratch.get("masks", bricks, np.uint64)
        self._device.guard.check()
        for triangles in (near.triangles, near.patches):
            for batch in self._feed.batches(triangles):
                self._device.launch(
                    band_kernels.measure_triangles,
                    records=batch.records,
                    count=batch.count,
                    depth=self._grid.depth,
                    corner=cell.corner,
                    last=last,
                    band=self._band.width,
                    squares=self._squares,
                    touched=touched,
                    bricks=bricks,
                    masks=masks,
                )
        return self._device.download(masks, bricks, np.uint64)

    def _taken(self, bricks: Array, listed: Array, inside: Array) -> Array:
        """The distances of the listed voxels. They include the band's, so no square is left."""
        scratch, counts = self._scratch, np.bitwise_count(listed)
        distances = np.empty(counts.sum(dtype=np.int64), np.float32)
        if len(bricks):
            target = scratch.stand_in("distances", distances)
            self._device.launch(
                band_kernels.take_bricks,
                count=len(bricks),
                bricks=scratch.upload("bricks", bricks.astype(np.int32)),
                listed=scratch.upload("listed", listed),
                inside=scratch.upload("inside", inside),
                starts=scratch.upload("starts", np.cumsum(counts, dtype=np.int32) - counts),
                band=self._band.width,
                voxel_size=self._grid.voxel_size,
                squares=self._squares,
                distances=target,
            )
            self._device.copy(target, distances, len(distances))
        return distances

    def _last_in(self, cell: Cell) -> tuple[int, ...]:
        last = np.subtract(self._grid.last_voxel, cell.corner)
        return tuple(np.minimum(last, (1 << cell.height) - 1).tolist())


def _bricks_in(cell: Cell) -> int:
    """Of a whole leaf at least."""
    count: int = 8 ** (max(cell.height, LEAF_HEIGHT) - BRICK_HEIGHT)
    return count


def _all_in_leaf(flags: Array) -> Array:
    """From a flag for each brick. NumPy's ``all`` is slow on short rows."""
    all_set: Array = np.packbits(flags) == 255
    return all_set


def _dense_masks(chunk: Chunk, cell: Cell) -> Array:
    """One for each brick of a cell."""
    assert chunk.solid_spans is not None
    masks, bricks = np.zeros(_bricks_in(cell), np.uint64), 1 << (3 * chunk.solid_spans)
    firsts = chunk.keys - (cell.first_key >> BRICK_BITS)
    masks[firsts.repeat(bricks) + ranks_in_runs(bricks)] = chunk.masks.repeat(bricks)
    return masks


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
