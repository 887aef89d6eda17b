"""Find each voxel's *owner*, the lowest-numbered triangle that sets it, by rasterizing again."""

from taichi_svo.kernels.bits import bits_below, lowest_wide_bit
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, IVec3, U64s, i32, ti, u64
from taichi_svo.voxelize.kernels.inputs import BlockTable, RecordBatch
from taichi_svo.voxelize.kernels.rasterize import rasterize
from taichi_svo.voxelize.kernels.small import rasterize_small_ones
from taichi_svo.voxelize.kernels.tiles import Chosen, for_each_tile

NO_OWNER = 2**31 - 1


@record
class Claims:
    table: BlockTable
    owners: I32s
    first_triangle: i32

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        index, rest = self.table.brick_index(brick), mask
        first, present = self.table.voxel_starts[index], self.table.masks[index]
        while rest != 0:
            rank = first + bits_below(present, lowest_wide_bit(rest))
            ti.atomic_min(self.owners[rank], self.first_triangle + triangle)
            rest &= rest - ti.u64(1)


@kernel
def claim_small(
    records: I32s,
    width: i32,
    count: i32,
    depth: i32,
    last: IVec3,
    corner: IVec3,
    size: i32,
    others: I32s,
    occupied: U64s,
    brick_starts: I32s,
    masks: U64s,
    voxel_starts: I32s,
    owners: I32s,
    first_triangle: i32,
) -> None:
    """Lower each voxel's owner to the small triangles of a batch that set it."""
    claims = Claims(BlockTable(occupied, brick_starts, masks, voxel_starts), owners, first_triangle)
    batch = RecordBatch(records, width, count, depth, last, corner, size)
    rasterize_small_ones(batch, claims, others)


@kernel
def claim_others(
    records: I32s,
    width: i32,
    count: i32,
    depth: i32,
    last: IVec3,
    corner: IVec3,
    size: i32,
    others: I32s,
    large: I32s,
    occupied: U64s,
    brick_starts: I32s,
    masks: U64s,
    voxel_starts: I32s,
    owners: I32s,
    first_triangle: i32,
) -> None:
    """The same for the triangles that are listed in ``others``."""
    claims = Claims(BlockTable(occupied, brick_starts, masks, voxel_starts), owners, first_triangle)
    batch = RecordBatch(records, width, count, depth, last, corner, size)
    for_each_tile(Chosen(batch, others[0], others), large, rasterize, claims)
