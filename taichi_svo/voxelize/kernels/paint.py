"""Find owners as `owners` does, but only among the material that is seen from outside.

Each voxel has an *eye*, a step toward its neighbours that are outside. The nearest triangle is
surely seen from there, and a first pass finds its material. Of faces that lie on one another, one
that faces the eye wins, and then the smaller, as lettering is.
"""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.kernels.bits import bits_below, has_bit, in_brick, lowest_wide_bit
from taichi_svo.kernels.entries import Entries, from_above, from_below
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import Flag, I32s, I64s, U64s, i32, ti, u64
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.cutouts import OpaqueClaims
from taichi_svo.voxelize.kernels.inputs import Region
from taichi_svo.voxelize.kernels.owners import Claims
from taichi_svo.voxelize.kernels.rasterize import rasterize
from taichi_svo.voxelize.kernels.records import TriangleRecord, nearest_weights
from taichi_svo.voxelize.kernels.small import rasterize_small_ones
from taichi_svo.voxelize.kernels.tiles import Chosen, for_each_tile
from taichi_svo.voxelize.triangle_records import MATERIAL_BITS

# A *score* has a distance above the bits of its material.
_MATERIALS = (1 << MATERIAL_BITS) - 1
_PER_VOXEL, _FACING_AWAY, _PER_DOUBLING = 1 << 15, 256, 8  # what adds to a distance
_CENTRAL = 2  # Within so many voxels of the grid's middle, a sheet is seen from its front.


@kernel
def find_open_sides(keys: I64s, bricks: i32, enclosure: Entries, sides: U64s) -> None:
    """Give each brick six masks: of the voxels with the outside below and above, on each axis."""
    ti.loop_config(block_dim=block_size(512))
    for index in range(bricks):
        brick = morton_decode(keys[index])
        own = ~enclosure.mask(brick)
        for axis in ti.static(range(3)):
            step, first = ti.Vector.unit(3, axis, ti.i32), 6 * index + 2 * axis
            sides[first] = from_below(own, ~enclosure.mask(brick - step), axis)
            sides[first + 1] = from_above(own, ~enclosure.mask(brick + step), axis)


@record
class Views:
    claims: Claims
    sides: U64s
    scores: I32s  # the least for each voxel
    is_scoring: Flag  # in the first pass


@record
class _Painter:
    views: Views
    region: Region

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        batch, table = self.region.batch, self.views.claims.table
        row = TriangleRecord(batch.records, triangle * batch.width, batch.width)
        index, rest, material = table.brick_index(brick), mask, row.material() & _MATERIALS
        first, present = table.voxel_starts[index], table.masks[index]
        if self.views.is_scoring:
            self._score(row, brick, index, mask)
        else:
            while rest != 0:
                rank = first + bits_below(present, lowest_wide_bit(rest))
                if self.views.scores[rank] & _MATERIALS == material:
                    owner = self.views.claims.first_triangle + triangle
                    ti.atomic_min(self.views.claims.owners[rank], owner)
                rest &= rest - ti.u64(1)

    @func
    def _score(self, row: TriangleRecord, brick: i32, index: i32, mask: u64) -> None:
        table = self.views.claims.table
        shift = LATTICE_BITS - self.region.depth
        corner, width = self.region.corner + morton_decode(ti.i64(brick) << 6), ti.f32(1 << shift)
        a, rest = row.point(0), mask
        ab, ac = ti.cast(row.point(1) - a, ti.f32), ti.cast(row.point(2) - a, ti.f32)
        a -= (row.material() >> MATERIAL_BITS) << (shift - 1)
        area = ti.max(ab.cross(ac).norm(), 1.0)
        normal, doublings = ab.cross(ac) / area, (ti.bit_cast(area, ti.i32) >> 23) - 127
        faces_out = normal.dot(corner + 2 - (self.region.last + 1) / 2) > -_CENTRAL - 2
        while rest != 0:
            bit = lowest_wide_bit(rest)
            sides = [has_bit(self.views.sides[6 * index + n], bit) for n in ti.static(range(6))]
            step = ti.Vector([ti.f32(sides[n + 1] - sides[n]) for n in ti.static((0, 2, 4))])
            if (step == 0).all():  # It is hidden or open on both sides, and seen from afar.
                step = ti.select(faces_out, normal, -normal)
            centre = (2 * (corner + in_brick(bit)) + 1) << (shift - 1)
            eye = ti.cast(centre - a, ti.f32) + step * width
            b, c = nearest_weights(eye, ab, ac)
            distance = ti.i32((eye - b * ab - c * ac).norm() * (_PER_VOXEL / width))
            distance += _FACING_AWAY * ti.i32(normal.dot(eye) < 0) + _PER_DOUBLING * doublings
            rank = table.voxel_starts[index] + bits_below(table.masks[index], bit)
            score = ti.min(distance, 4 * _PER_VOXEL - 2) << MATERIAL_BITS
            ti.atomic_min(self.views.scores[rank], score | (row.material() & _MATERIALS))
            rest &= rest - ti.u64(1)


@kernel
def paint_small(region: Region, others: I32s, views: Views) -> None:
    rasterize_small_ones(region, _Painter(views, region), others)


@kernel
def paint_others(
    region: Region, others: I32s, large: I32s, views: Views, atlas: I32s, cuts_out: Flag
) -> None:
    target = OpaqueClaims(_Painter(views, region), region, atlas, cuts_out)
    for_each_tile(Chosen(region, others[0], others), large, rasterize, target)
