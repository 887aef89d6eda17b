"""Find owners as `owners` does, but let a triangle claim only the voxels where it is opaque."""

from taichi_svo.kernels.bits import in_brick, lowest_wide_bit
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import Flag, I32s, i32, ti, u64
from taichi_svo.voxelize.kernels.inputs import Region
from taichi_svo.voxelize.kernels.owners import Claims
from taichi_svo.voxelize.kernels.rasterize import BrickTarget, rasterize
from taichi_svo.voxelize.kernels.records import TriangleRecord
from taichi_svo.voxelize.kernels.textures import has_cutout, is_opaque
from taichi_svo.voxelize.kernels.tiles import Chosen, for_each_tile


@record
class OpaqueClaims:
    claims: BrickTarget
    region: Region
    atlas: I32s
    cuts_out: Flag = True

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        opaque, batch = mask, self.region.batch
        start = triangle * batch.width
        texture = TriangleRecord(batch.records, start, batch.width).texture()
        if has_cutout(self.atlas, texture) & self.cuts_out:
            corner, rest = self.region.corner + morton_decode(ti.i64(brick) << 6), mask
            while rest != 0:
                bit = lowest_wide_bit(rest)
                # The shift gives zero, but makes the compiler read the row anew for each voxel.
                # Held in registers beside the rasterizer's values, it would spill on a GPU.
                row = TriangleRecord(batch.records, start + (bit >> 6), batch.width)
                b, c = row.weights_at(corner + in_brick(bit), self.region.depth)
                if not is_opaque(self.atlas, texture, row.uv_at(b, c), row.alpha_at(b, c)):
                    opaque ^= ti.u64(1) << ti.u64(bit)
                rest &= rest - ti.u64(1)
        self.claims.add(triangle, brick, opaque)


@kernel
def claim_opaque(region: Region, others: I32s, large: I32s, claims: Claims, atlas: I32s) -> None:
    opaque = OpaqueClaims(claims, region, atlas)
    for_each_tile(Chosen(region, others[0], others), large, rasterize, opaque)
