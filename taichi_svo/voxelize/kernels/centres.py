"""Find the voxels whose centres lie exactly on a triangle.

Counting crossings puts such a centre inside on one side of a model, and outside on the other.
Taking them all keeps a symmetric model symmetric.
"""

from taichi_svo.kernels.bits import in_brick, lowest_wide_bit
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.kernels.overlap import plane_offset
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, IVec3, i32, ti, u1, u64
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.rasterize import rasterize
from taichi_svo.voxelize.kernels.tiles import Tile, Triangle, for_each_tile


@func
def _has_centre(triangle: Triangle, voxel: IVec3) -> u1:
    shift = ti.i64(triangle.shift)
    centre = (2 * ti.cast(voxel, ti.i64) + 1) << (shift - 1)
    a, b, c = triangle.a - centre, triangle.b - centre, triangle.c - centre
    normal, found = (b - a).cross(c - a), False
    offset, inexact = plane_offset(normal, a, shift)
    if ((offset | inexact) == 0) & (normal != 0).any():
        # Each edge and the centre make a triangle, which must not face the other way.
        signs = (normal >> 63) | 1
        found = ((signs * a.cross(b)) | (signs * b.cross(c)) | (signs * c.cross(a))).min() >= 0
    return found


@record
class _Centres:
    region: Region
    table: BlockTable
    marks: I32s

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        corners, rest = self.region.triangle(triangle), mask
        first_voxel = morton_decode(ti.i64(brick) << 6)
        while rest != 0:
            bit = lowest_wide_bit(rest)
            if _has_centre(corners, first_voxel + in_brick(bit)):
                word = 2 * self.table.brick_index(brick) + (bit >> 5)
                ti.atomic_or(self.marks[word], 1 << (bit & 31))
            rest &= rest - ti.u64(1)


@func
def _search_tile(triangle: Triangle, tile: Tile, target: _Centres) -> None:
    """Centres lie whole voxels apart, so a plane that is inexact at one of them misses them all."""
    shift = ti.i64(triangle.shift)
    a, b, c = triangle.a, triangle.b, triangle.c
    _offset, inexact = plane_offset((b - a).cross(c - a), a - (ti.i64(1) << (shift - 1)), shift)
    if inexact == 0:
        rasterize(triangle, tile, target)


@kernel
def mark_centres(region: Region, large: I32s, table: BlockTable, marks: I32s) -> None:
    """Mark the centres on triangles. ``marks`` has two mask halves for each brick of the table."""
    for_each_tile(region, large, _search_tile, _Centres(region, table, marks))
