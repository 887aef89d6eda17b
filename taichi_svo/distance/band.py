"""From the binned cells of a mesh to the chunks of its sparse distance field.

Their voxels are those of the band, and for a signed field all that are inside. Beyond the band,
those have the channel's fill value, minus infinity.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.boxes import without_overhang
from taichi_svo.core.bricks import BRICK_BITS, FULL_BRICK
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT
from taichi_svo.distance import band_kernels
from taichi_svo.proximity import exposure
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin, Bins
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import SIGHT, VoxelizeSettings
from taichi_svo.voxelize.solid import Interior
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH
from taichi_svo.voxelize.voxelizer import Voxelizer

_MOST_SIFTED = 1 << 17  # So many triangles are in memory while their buried parts are sought.


class BandVoxelizer(Voxelizer):
    """A voxelizer of distances, for triangles that were binned with the band as their margin."""

    @staticmethod
    def own_modules(interior: Interior) -> list[str]:
        is_sifted = interior.buries_faces and interior.voxels is not None
        return [band_kernels.__name__, *exposure.KERNEL_MODULES * is_sifted]

    def __init__(
        self,
        device: Device,
        settings: VoxelizeSettings,
        budget: Budget,
        interior: Interior,
    ) -> None:
        super().__init__(device, settings, budget, interior)
        self._interior, self._buries_faces = interior, interior.buries_faces
        assert settings.layout.band is not None
        self._band, self._grid = settings.layout.band, settings.layout.grid
        self._device, self._scratch = device, Scratch(device)
        cells = 8 ** max(min(self._grid.depth, BRANCH_HEIGHT), LEAF_HEIGHT)
        self._squares = self._scratch.filled("squares", cells, band_kernels.FAR)

    def _gap_chunks(self, cell: Cell) -> Iterator[Chunk]:
        inside = self._inside.chunks_in(cell) if self._inside else ()
        return (chunk.with_channels([DISTANCE]) for chunk in inside)

    def _chunks_at_once(self, binned: BinnedCell) -> Iterable[Chunk] | None:
        inside: dict[Cell, Chunk] = {}
        if self._inside:
            whole = self._inside.within(binned.cell)
            whole = whole.opened(np.maximum(whole.spans + BRICK_HEIGHT - BRANCH_HEIGHT, 0))
            inside = {part.cell: part for part in whole.cut_at(BRANCH_HEIGHT) if part.voxel_count}
        if self._inside and self._buries_faces:
            around = self._inside.near(binned.cell, math.ceil(self._band.width) + 2 * SIGHT)
            kinds = self._interior.has_plugs, self._interior.is_cut
            self._exposure = exposure.Exposure(self._device, self._grid.depth, around, *kinds)
        branches = [binned]
        if binned.cell.height > BRANCH_HEIGHT:
            levels, spool = binned.cell.height - BRANCH_HEIGHT, self.partitioner.nested_spool()
            branches = self.partitioner.split(binned, spool, levels)
        near = {branch.cell: branch for branch in branches if not branch.is_gap}
        cells = sorted({*near, *inside}, key=lambda cell: cell.key)
        chunks = (self._branch_chunk(cell, near.get(cell), inside.get(cell)) for cell in cells)
        return (chunk for chunk in chunks if chunk.voxel_count)

    def _branch_chunk(self, cell: Cell, near: BinnedCell | None, inside: Chunk | None) -> Chunk:
        listed = self._measured(near) if near else np.zeros(_bricks_in(cell), np.uint64)
        signs, first = np.zeros_like(listed), cell.first_key >> BRICK_BITS
        is_solid = np.zeros(1, bool)
        if inside:
            inside = inside.opened(inside.spans)
            signs[inside.keys - first] = inside.masks
            is_solid = _all_in_leaf((signs == FULL_BRICK) & (listed == 0))
            listed |= np.where(is_solid.repeat(8), 0, signs)
        bricks = np.flatnonzero(listed != 0)
        keys, masks = first + bricks, listed[bricks]
        distances = self._taken(bricks, masks, signs[bricks])
        if not self._grid.holds(cell):
            keys, masks, distances = without_overhang(keys, masks, distances, self._grid)
        leaves, heights = _as_spans(is_solid)
        chunk = Chunk.of_bricks(cell, keys, masks, {DISTANCE: distances})
        return chunk.with_spans(first + 8 * leaves, heights + 1)

    def _measured(self, near: BinnedCell) -> Array:
        """Return the band as brick masks. Patches count, so that it covers spanned holes too."""
        cell, bricks = near.cell, _bricks_in(near.cell)
        touched = self._scratch.filled("touched", bricks, 0)
        masks, found = self._scratch.get("masks", bricks, np.uint64), 0
        self._device.guard.check()
        for part, triangles in self._boundary(near):
            first = np.subtract(part.corner, cell.corner)
            for batch in self._feed.batches(triangles):
                self._device.launch(
                    band_kernels.measure_triangles,
                    records=batch.records,
                    width=batch.width,
                    count=batch.count,
                    depth=self._grid.depth,
                    corner=cell.corner,
                    first=tuple(first.tolist()),
                    last=tuple((first + self._last_in(part)).tolist()),
                    band=self._band.width,
                    squares=self._squares,
                    touched=touched,
                    bricks=bricks,
                    masks=masks,
                )
                found += batch.count
        return (
            self._device.download(masks, bricks, np.uint64)
            if found
            else np.zeros(bricks, np.uint64)
        )

    def _boundary(self, near: BinnedCell) -> Iterator[tuple[Cell, Bin]]:
        """Yield parts of a branch, and what to measure to in each: all but the buried faces."""
        bins, spool = [near.triangles, near.patches], self.partitioner.nested_spool()
        is_crowded = near.triangles.count + near.patches.count > _MOST_SIFTED
        if not (self._inside and self._buries_faces):
            yield from ((near.cell, triangles) for triangles in bins)
        elif is_crowded and 1 << near.cell.height > 4 * self._settings.margin:
            for child in self.partitioner.split(near, spool):
                yield from () if child.is_gap else self._boundary(child)
        else:
            triangles = np.vstack([rows[:, :GEOMETRY_WIDTH] for b in bins for rows in b.segments()])
            sight = self._exposure.sight(triangles, near.cell, self._band.width)
            pieces = self._exposure.boundary(triangles, sight)[:, :GEOMETRY_WIDTH]
            exposed = Bins(spool, 1, GEOMETRY_WIDTH, np.int32)
            exposed.add_sorted(pieces, np.array([len(pieces)]))
            yield near.cell, exposed[0]

    def _taken(self, bricks: Array, listed: Array, inside: Array) -> Array:
        """Return the listed voxels' distances, and reset their squares for the next branch."""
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
    """Return the number of bricks in a cell, or in a leaf if the cell is smaller than that."""
    count: int = 8 ** (max(cell.height, LEAF_HEIGHT) - BRICK_HEIGHT)
    return count


def _all_in_leaf(flags: Array) -> Array:
    """Flag the leaves whose bricks are all flagged. NumPy's ``all`` is slow on short rows."""
    all_set: Array = np.packbits(flags) == 255
    return all_set


def _as_spans(is_solid: Array) -> tuple[Array, Array]:
    """Return the first leaves and the heights of the fewest cells that hold just these leaves."""
    firsts, heights, height = [], [], 0
    while True:
        siblings = is_solid.reshape(-1, min(8, len(is_solid)))
        parents = np.asarray(siblings.all(axis=1) & (len(is_solid) > 1))
        firsts.append(np.flatnonzero(is_solid & ~parents.repeat(siblings.shape[1])) << (3 * height))
        heights.append(np.full(len(firsts[-1]), height))
        if not parents.any():
            order = np.argsort(leaves := np.concatenate(firsts))
            return leaves[order], np.concatenate(heights)[order]
        is_solid, height = parents, height + 1
