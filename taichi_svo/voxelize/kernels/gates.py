"""Find where triangles bar the way from a voxel's centre to those of its six neighbours.

The half of that way that lies in the voxel is a *gate*. A triangle that crosses it sets the voxel,
so only surface voxels have gates that are shut.
"""

from taichi_svo.kernels.bits import in_brick, lowest_wide_bit
from taichi_svo.kernels.entries import Entries, from_above, from_below
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.kernels.overlap import plane_offset
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, I64s, IVec3, U64s, i32, ti, u64
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.rasterize import rasterize
from taichi_svo.voxelize.kernels.tiles import Triangle, for_each_tile

# A brick has a mask for each gate, down and up along each axis, and one of centres on triangles.
MARKS, ON_TRIANGLE = 7, 6


@func
def _marks_of(triangle: Triangle, voxel: IVec3) -> i32:
    """Return a bit for each of the marks that a triangle gives a voxel. The test is exact."""
    half_shift = ti.i64(triangle.shift - 1)
    centre = (2 * ti.cast(voxel, ti.i64) + 1) << half_shift
    a, b, c = triangle.a - centre, triangle.b - centre, triangle.c - centre
    ab, bc, ca = a.cross(b), b.cross(c), c.cross(a)
    normal, marks = ab + bc + ca, 0
    signs = (normal >> 63) | 1
    is_pierced = (((signs * ab) | (signs * bc) | (signs * ca)) >= 0) & (normal != 0)
    if is_pierced.any():
        # Along each axis, the plane lies at this over the normal's component, in half voxels.
        offset, inexact = plane_offset(normal, a, half_shift)
        for axis in ti.static(range(3)):
            size = ti.abs(normal[axis])
            if is_pierced[axis] & (-size <= offset) & (offset + inexact <= size):
                marks |= 1 << (2 * axis + ti.i32((offset >= 0) == (normal[axis] > 0)))
                marks |= ti.i32((offset | inexact) == 0) << ON_TRIANGLE
    return marks


@record
class _Gates:
    region: Region
    table: BlockTable
    marks: I32s

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        corners, rest = self.region.triangle(triangle), mask
        first_voxel, index = morton_decode(ti.i64(brick) << 6), self.table.brick_index(brick)
        found = ti.Vector.zero(ti.u64, MARKS)
        while rest != 0:
            bit = lowest_wide_bit(rest)
            marks = _marks_of(corners, first_voxel + in_brick(bit))
            found |= ti.cast(
                (marks >> ti.Vector(ti.static(list(range(MARKS))))) & 1, ti.u64
            ) << ti.u64(bit)
            rest &= rest - ti.u64(1)
        for word in ti.static(range(2 * MARKS)):
            half = ti.i32(found[word >> 1] >> (32 * (word & 1)))
            if half != 0:
                ti.atomic_or(self.marks[2 * MARKS * index + word], half)


@kernel
def mark_gates(region: Region, large: I32s, table: BlockTable, marks: I32s) -> None:
    """``marks`` has two halves of each mask, for each brick of the table."""
    for_each_tile(region, large, rasterize, _Gates(region, table, marks))


@kernel
def claim_for_pockets(
    keys: I64s, shut: U64s, count: i32, solid: Entries, walls: Entries, claimed: U64s
) -> None:
    """Find the voxels with an open gate to a *pocket*, which is solid but no wall."""
    ti.loop_config(block_dim=block_size(512))
    for index in range(count):
        brick, found = morton_decode(keys[index]), ti.u64(0)
        own = solid.mask(brick) & ~walls.mask(brick)
        for axis in ti.static(range(3)):
            step = ti.Vector.unit(3, axis, ti.i32)
            below = solid.mask(brick - step) & ~walls.mask(brick - step)
            above = solid.mask(brick + step) & ~walls.mask(brick + step)
            found |= from_below(own, below, axis) & ~shut[6 * index + 2 * axis]
            found |= from_above(own, above, axis) & ~shut[6 * index + 2 * axis + 1]
        claimed[index] = found
