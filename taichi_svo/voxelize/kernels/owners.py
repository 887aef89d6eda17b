"""Find each voxel's *owner*, the lowest-numbered triangle that sets it, by rasterizing again."""

from taichi_svo.kernels.bits import bits_below, lowest_wide_bit
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, i32, ti, u64
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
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
def claim_small(region: Region, others: I32s, claims: Claims) -> None:
    """Lower each voxel's owner to the small triangles that set it, and list the others."""
    rasterize_small_ones(region, claims, others)


@kernel
def claim_others(region: Region, others: I32s, large: I32s, claims: Claims) -> None:
    """Lower each voxel's owner to those of the triangles in ``others`` that set it."""
    for_each_tile(Chosen(region, others[0], others), large, rasterize, claims)
