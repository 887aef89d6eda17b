"""Sift triangles for the parts that bound a solid, as `proximity.exposure` describes.

Lengths are in voxels, from the corner of a cell.
"""

from taichi_svo.kernels.bits import in_brick, lowest_wide_bit, three_at
from taichi_svo.kernels.entries import Entries, from_above
from taichi_svo.kernels.morton import local_key
from taichi_svo.proximity.kernels.tree import Tree
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import Flag, I32s, IVec3, Vec3, f32, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size

PIECE_WIDTH = 10  # three lattice points, and the number of the triangle that it is a piece of
KEPT, HALVED = range(2)  # the entries of ``tallies``

_EXPOSED, _BURIED = 1, 2
_LONGEST_SAMPLED, _SHORTEST_HALVED = 8, 0.5
_CLEARANCE = 1 / 64  # A sample is lifted off its face, and moved in from the edges, by this much.


@record
class Sight:
    """All that is needed to tell what is buried, within ``reach`` of a cell."""

    tree: Tree
    inside: Entries  # the voxels whose centres are inside
    corner: IVec3
    width: i32
    reach: f32
    shift: i32  # A voxel is 2**shift lattice steps wide.
    needs_inside: Flag  # If so, a face with nothing but the outside around it counts as buried.

    @func
    def placed(self, point: IVec3) -> Vec3:
        return ti.cast(point - (self.corner << self.shift), ti.f32) / ti.f32(1 << self.shift)

    @func
    def is_exposed(self, point: Vec3, normal: Vec3) -> i32:
        found, turn = 1, 0
        while (found != 0) & (turn <= self.needs_inside):
            found, turn = self.side_toward(point, normal, turn), turn + 1
        return found != 0

    @func
    def side_toward(self, point: Vec3, normal: Vec3, inside: i32) -> i32:
        """Return the side, 1 or -1, on which a face's point sees a centre of one kind, or else 0.

        The centres one voxel in front and behind are tried first, and then all 64 around it.
        """
        lift = ti.max(_CLEARANCE, 3 / ti.f32(1 << self.shift))
        low = ti.floor(point - 1.5, ti.i32) + self.corner
        found, turn, brick, untried = 0, 0, low, ti.u64(0)
        while (found == 0) & ((turn < 10) | (untried != 0)):
            if untried == 0:
                voxel = ti.floor(point + (1 - 2 * turn) * normal, ti.i32) + self.corner
                brick = ti.select(turn < 2, voxel >> 2, (low >> 2) + in_brick((turn - 2) & 7))
                own = ti.u64(1) << ti.u64(local_key(voxel.x & 3, voxel.y & 3, voxel.z & 3))
                if (4 * brick < low + 4).all():
                    untried = ti.select(inside, ti.u64(0), ~ti.u64(0)) ^ self.inside.mask(brick)
                    untried &= ti.select(turn < 2, own, ~ti.u64(0))
                turn += 1
            else:
                voxel = 4 * brick + in_brick(lowest_wide_bit(untried))
                untried &= untried - ti.u64(1)
                if ((voxel - low) >> 2 == 0).all():
                    centre = voxel - self.corner + 0.5
                    side = ti.select(normal.dot(centre - point) < 0, -1, 1)
                    if not self.tree.blocks(point + side * lift * normal, centre):
                        found = side
        return found


@func
def _sampled(sight: Sight, a: Vec3, b: Vec3, c: Vec3) -> i32:
    """Sample a triangle whose longest edge is from a to b, at steps of at most a voxel."""
    tip, near, far = a, b, c
    if (c - a).norm_sqr() < (c - b).norm_sqr():  # The samples fan out toward the shortest edge.
        tip, near, far = b, c, a
    middle, normal = (a + b + c) / 3, (b - a).cross(c - a)
    normal /= ti.max(normal.norm(), 1e-20)
    rows = ti.select((b - a).norm() > _SHORTEST_HALVED, ti.ceil((b - a).norm(), ti.i32), 0)
    seen, row, column = 0, 0, 0
    while (row <= rows) & (seen != _EXPOSED | _BURIED):
        share = row / ti.max(rows, 1)
        columns = ti.ceil(share * (far - near).norm(), ti.i32)
        point = tip + share * (near - tip + column / ti.max(columns, 1) * (far - near))
        inward = ti.select(rows > 0, 2 * _CLEARANCE / ti.max((middle - point).norm(), 0.1), 1.0)
        is_open = sight.is_exposed(point + inward * (middle - point), normal)
        seen |= ti.select(is_open, _EXPOSED, _BURIED)
        row, column = row + ti.i32(column == columns), ti.select(column == columns, 0, column + 1)
    return seen


@func
def _put(pieces: I32s, place: i32, a: IVec3, b: IVec3, c: IVec3, triangle: i32) -> None:
    start = PIECE_WIDTH * place
    for axis in ti.static(range(3)):
        pieces[start + axis], pieces[start + 3 + axis] = a[axis], b[axis]
        pieces[start + 6 + axis] = c[axis]
    pieces[start + 9] = triangle


@kernel
def sift_pieces(
    sight: Sight, pieces: I32s, count: i32, kept: I32s, halved: I32s, tallies: I32s, is_cut: I32s
) -> None:
    """Keep the exposed pieces, and halve those in doubt. A buried one flags its triangle as cut."""
    ti.loop_config(block_dim=atomic_block_size(block_size(16)))
    for piece in range(count):
        start = PIECE_WIDTH * piece
        a, b, c = three_at(pieces, start), three_at(pieces, start + 3), three_at(pieces, start + 6)
        for _ in range(2):  # The corners rotate until the longest edge comes first.
            ab, bc = ti.cast(b - a, ti.i64).norm_sqr(), ti.cast(c - b, ti.i64).norm_sqr()
            if ab < ti.max(bc, ti.cast(a - c, ti.i64).norm_sqr()):
                a, b, c = b, c, a
        p, q, r = sight.placed(a), sight.placed(b), sight.placed(c)
        if ti.max(ti.min(p, q, r) - sight.width, -ti.max(p, q, r)).max() <= sight.reach:
            seen, triangle = _EXPOSED | _BURIED, pieces[start + 9]
            if (q - p).norm() <= _LONGEST_SAMPLED:
                seen = _sampled(sight, p, q, r)
            if seen == _EXPOSED:
                _put(kept, ti.atomic_add(tallies[KEPT], 1), a, b, c, triangle)
            elif seen == _BURIED:
                is_cut[triangle] = 1
            else:
                place, middle = ti.atomic_add(tallies[HALVED], 2), (a + b) >> 1
                _put(halved, place, a, middle, c, triangle)
                _put(halved, place + 1, middle, b, c, triangle)


@kernel
def find_plugs(
    sight: Sight, first: IVec3, across: i32, room: i32, points: I32s, tallies: I32s
) -> None:
    """List the points halfway between an inside and an outside centre with no triangle between.

    It searches ``across`` bricks a side from the ``first``. Those that find no room count too.
    """
    ti.loop_config(block_dim=atomic_block_size(block_size(256)))
    for item in range(across**3):
        brick = first + ti.Vector([item % across, item // across % across, item // across**2])
        own, changes = sight.inside.mask(brick), ti.Vector.zero(ti.u64, 3)
        for axis in ti.static(range(3)):
            above = sight.inside.mask(brick + ti.Vector.unit(3, axis, ti.i32))
            changes[axis] = own ^ from_above(own, above, axis)
        for axis in range(3):
            rest, step = changes[axis], ti.cast(ti.Vector([0, 1, 2]) == axis, ti.i32)
            while rest != 0:
                bit = lowest_wide_bit(rest)
                rest &= rest - ti.u64(1)
                voxel, longer = 4 * brick + in_brick(bit), _CLEARANCE * step
                centre = voxel - sight.corner + 0.5
                if not sight.tree.blocks(centre - longer, centre + step + longer):
                    place, point = (
                        ti.atomic_add(tallies[KEPT], 1),
                        (2 * voxel + 1 + step) << (sight.shift - 1),
                    )
                    if place < room:
                        _put(points, place, point, point, point, -1)
