"""Find owners as `owners` does, but let a triangle claim only the voxels where it is opaque."""

from taichi_svo.kernels.bits import in_brick, lowest_wide_bit
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, IVec3, U64s, i32, ti, u64
from taichi_svo.voxelize.kernels.inputs import BlockTable, RecordBatch
from taichi_svo.voxelize.kernels.owners import Claims
from taichi_svo.voxelize.kernels.rasterize import rasterize
from taichi_svo.voxelize.kernels.records import TriangleRecord
from taichi_svo.voxelize.kernels.textures import has_cutout, is_opaque
from taichi_svo.voxelize.kernels.tiles import Chosen, for_each_tile


@record
class _OpaqueClaims:
    claims: Claims
    batch: RecordBatch
    atlas: I32s

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        opaque, start = mask, triangle * self.batch.width
        row = TriangleRecord(self.batch.records, start, self.batch.width)
        if has_cutout(self.atlas, row.texture()):
            corner, rest = self.batch.corner + morton_decode(ti.i64(brick) << 6), mask
            while rest != 0:
                bit = lowest_wide_bit(rest)
                b, c = row.weights_at(corner + in_brick(bit), self.batch.depth)
                if not is_opaque(self.atlas, row.texture(), row.uv_at(b, c)):
                    opaque ^= ti.u64(1) << ti.u64(bit)
                rest &= rest - ti.u64(1)
        self.claims.add(triangle, brick, opaque)


@kernel
def claim_opaque(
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
    atlas: I32s,
) -> None:
    claims = Claims(BlockTable(occupied, brick_starts, masks, voxel_starts), owners, first_triangle)
    batch = RecordBatch(records, width, count, depth, last, corner, size)
    opaque = _OpaqueClaims(claims, batch, atlas)
    for_each_tile(Chosen(batch, others[0], others), large, rasterize, opaque)
