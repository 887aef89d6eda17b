"""A tree of boxes around triangles, which is walked without a stack.

Triangles are sorted along a Hilbert curve, and each eight make a *leaf*. Each eight boxes make a
node, so the children of node i are 8 i to 8 i + 7 of the level below. Every step tests all eight in
a loop without a branch, which LLVM makes vector code of: a leaf is 9 rows of eight floats, for the
corners, and a node 6, for the boxes. A walk keeps a *trail*, with a byte of children to come back
to for each level above it.
"""

from taichi_svo.kernels.bits import lowest_bit, three_at
from taichi_svo.kernels.morton import local_key
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, I32s, I64s, IVec3, Vec3, Vector, f32, i32, ti, u1
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.records import nearest_weights

LEAF_ROWS, NODE_ROWS = 9, 6
CURVE_BITS = 10
NOWHERE = 1e15  # A box that is missing lies this far away. Its square is still a float.

_TINY, _NO_LANE = 1e-20, 0x7FFFFFFF
_SEAM = 1e-5  # A triangle is larger by this share, so that nothing slips between two.


@kernel
def sort_keys(records: I32s, width: i32, count: i32, low: IVec3, shift: i32, keys: I64s) -> None:
    """Give each triangle its centre's place on the curve, above its own number.

    The curve is Skilling's (*Programming the Hilbert curve*, 2004), in cells of 2**shift steps.
    """
    ti.loop_config(block_dim=block_size(2048))
    for index in range(count):
        start = index * width
        corners = (
            three_at(records, start) + three_at(records, start + 3) + three_at(records, start + 6)
        )
        place, flips = ti.min(ti.max((corners // 3 - low) >> shift, 0), (1 << CURVE_BITS) - 1), 0
        for level in range(CURVE_BITS - 1):
            bit = 1 << (CURVE_BITS - 1 - level)
            for axis in ti.static(range(3)):
                is_upper = place[axis] & bit != 0
                swapped = ti.select(is_upper, 0, (place[0] ^ place[axis]) & (bit - 1))
                place[0] ^= ti.select(is_upper, bit - 1, swapped)
                place[axis] ^= swapped
        place[1] ^= place[0]
        place[2] ^= place[1]
        for level in range(1, CURVE_BITS):
            flips ^= place[2] >> level
        key = local_key(place[2] ^ flips, place[1] ^ flips, place[0] ^ flips)
        keys[index] = (ti.i64(key) << 32) | index


@record
class Tree:
    leaves: F32s  # The last triangle is repeated to fill the last leaf.
    nodes: F32s
    levels: I32s  # the first node of each level, from those whose children are leaves up
    top: i32  # the level of the root
    count: i32  # of the triangles

    @func
    def corners(self, leaf: i32, lane: i32) -> tuple[Vec3, Vec3, Vec3]:
        a, b, c = [_lane_of(self.leaves, LEAF_ROWS * leaf + n, lane) for n in ti.static((0, 3, 6))]
        return a, b, c

    @func
    def box(self, node: i32, lane: i32) -> tuple[Vec3, Vec3]:
        """Return one box of a node, which is numbered through all levels."""
        row = NODE_ROWS * node
        return _lane_of(self.nodes, row, lane), _lane_of(self.nodes, row + 3, lane)

    @func
    def corner(self, triangle: i32, corner: i32) -> Vec3:
        return _lane_of(self.leaves, LEAF_ROWS * (triangle >> 3) + 3 * corner, triangle & 7)

    @func
    def nearest(self, point: Vec3, within: f32) -> i32:
        """Return the place of the triangle nearest a point, or -1 if none is within that distance.

        The nearest box comes first. Those left for later are measured again, and most drop out.
        """
        level, node, pending, trail = self.top, 0, 255, ti.u64(0)
        least, found = ti.bit_cast(within * within, ti.i32), -1
        while level <= self.top:
            place, best, near = self.levels[level] + node, _NO_LANE, 0
            for lane in range(8):
                low, high = self.box(place, lane)
                ranked = _ranked(larger(larger(low - point, point - high), 0.0).norm_sqr(), lane)
                is_wanted = (pending >> lane) & ti.i32(ranked < least)
                best = ti.min(best, ti.select(is_wanted, ranked, _NO_LANE))
                near |= is_wanted << lane
            pending, child = near & ~(1 << (best & 7)), 8 * node + (best & 7)
            if (near != 0) & (level > 0):
                trail = (trail << 8) | ti.u64(pending)
                level, node, pending = level - 1, child, 255
            elif near != 0:
                best = self._nearest_in(child, point)
                found = ti.select(best < least, 8 * child + (best & 7), found)
                least = ti.min(least, best)
            while (pending == 0) & (level <= self.top):
                level, node, pending = level + 1, node >> 3, ti.i32(trail) & 255
                trail >>= 8
        return ti.min(found, self.count - 1)

    @func
    def _nearest_in(self, leaf: i32, point: Vec3) -> i32:
        """Return the least of the `_ranked` squared distances to a leaf's triangles."""
        best = _NO_LANE
        for lane in range(8):
            a, b, c = self.corners(leaf, lane)
            normal = (b - a).cross(c - a)
            to_ab, within_ab = _to_edge(point - a, b - a, normal)
            to_bc, within_bc = _to_edge(point - b, c - b, normal)
            to_ca, within_ca = _to_edge(point - c, a - c, normal)
            height = normal.dot(point - a)
            to_plane = height * (height / larger(normal.norm_sqr(), _TINY))
            is_over = smaller(smaller(within_ab, within_bc), within_ca) > 0
            square = ti.select(is_over, to_plane, smaller(smaller(to_ab, to_bc), to_ca))
            best = ti.min(best, _ranked(square, lane))
        return best

    @func
    def closest_on(self, triangle: i32, point: Vec3) -> tuple[Vec3, Vec3]:
        """Return a triangle's point nearest another, and its normal. Units are lattice steps."""
        a = self.corner(triangle, 0)
        ab, ac = self.corner(triangle, 1) - a, self.corner(triangle, 2) - a
        b, c = nearest_weights(point - a, ab, ac)
        return a + b * ab + c * ac, ab.cross(ac) / ti.max(ab.cross(ac).norm(), _TINY)

    @func
    def blocks(self, start: Vec3, end: Vec3) -> u1:
        """Return whether a triangle meets the segment between two points."""
        return self.count_between(start, end, 1) != 0

    @func
    def count_between(self, start: Vec3, end: Vec3, enough: i32) -> i32:
        """Count the triangles that meet the segment between two points, until there are enough."""
        way, found = end - start, ti.Vector([0])
        self.walk(_Segment(start, way, 1 / ti.select(ti.abs(way) < 1e-9, 1e-9, way), enough, found))
        return found[0]

    @func
    def winding(self, point: Vec3) -> i32:
        """Return the winding number of a closed surface, counted along z."""
        found = ti.Vector([0])
        self.walk(_Plumb(point, found))
        return found[0]

    @func
    def walk(self, visitor: Vector) -> None:
        """Give ``visitor.visit`` each leaf in the boxes that it ``meets``, until that is done."""
        level, node, pending, trail = self.top + 1, 0, 1, ti.u64(0)
        while (pending != 0) | (level < self.top):
            child = 8 * node + lowest_bit(pending)
            if pending == 0:
                level, node, pending = level + 1, node >> 3, ti.i32(trail) & 255
                trail >>= 8
            elif level > 0:
                trail = (trail << 8) | ti.u64(pending & (pending - 1))
                level, node, pending, place = level - 1, child, 0, self.levels[level - 1] + child
                for lane in range(8):
                    low, high = self.box(place, lane)
                    pending |= visitor.meets(low, high) << lane
            else:
                pending &= pending - 1
                if visitor.visit(self, child):
                    level, pending = self.top, 0


@func
def larger(a: Vector, b: Vector) -> Vector:
    """Return the maximum in one CPU instruction, where ``ti.max`` takes three to handle NaN."""
    return ti.select(a > b, a, b)


@func
def smaller(a: Vector, b: Vector) -> Vector:
    return ti.select(a < b, a, b)


@func
def _lane_of(values: F32s, row: i32, lane: i32) -> Vec3:
    return ti.Vector([values[8 * (row + n) + lane] for n in ti.static(range(3))])


@func
def _to_edge(offset: Vec3, edge: Vec3, normal: Vec3) -> tuple[f32, f32]:
    """Return the squared distance to an edge, and a number that is positive on its inner side."""
    share = smaller(larger(offset.dot(edge) / larger(edge.norm_sqr(), _TINY), 0.0), 1.0)
    return (offset - edge * share).norm_sqr(), edge.cross(offset).dot(normal)


@func
def _ranked(square: f32, lane: i32) -> i32:
    """Positive floats order as their bits do, and a lane's number takes the last three of those."""
    return (ti.bit_cast(square, ti.i32) & -8) | lane


@record
class _Segment:
    start: Vec3
    way: Vec3
    per_way: Vec3
    enough: i32
    found: Vector

    @func
    def meets(self, low: Vec3, high: Vec3) -> i32:
        one, other = (low - self.start) * self.per_way, (high - self.start) * self.per_way
        near, far = smaller(one, other), larger(one, other)
        enters = larger(larger(near.x, near.y), larger(near.z, 0.0))
        return ti.i32(enters <= smaller(smaller(far.x, far.y), smaller(far.z, 1.0)) + _SEAM)

    @func
    def visit(self, tree: Tree, leaf: i32) -> i32:
        found = 0
        for lane in range(8):
            a, b, c = tree.corners(leaf, lane)
            is_met = _meets_triangle(self.start - a, self.way, b - a, c - a)
            found = found + (is_met & (8 * leaf + lane < tree.count))
        self.found[0] = self.found[0] + found
        return self.found[0] >= self.enough


@record
class _Plumb:
    """The line down from a point."""

    point: Vec3
    found: Vector

    @func
    def meets(self, low: Vec3, high: Vec3) -> i32:
        return ti.i32((low <= self.point).all() & (high.xy >= self.point.xy).all())

    @func
    def visit(self, tree: Tree, leaf: i32) -> i32:
        found = 0
        for lane in range(8):
            a, b, c = tree.corners(leaf, lane)
            a, b, c = a - self.point, b - self.point, c - self.point
            sides = _side_of(a, b) + _side_of(b, c) + _side_of(c, a)
            is_under = (a.dot((b - a).cross(c - a)) * sides < 0) & (8 * leaf + lane < tree.count)
            found = found - ti.select(is_under, ti.i32(sides == 3) - ti.i32(sides == -3), 0)
        self.found[0] = self.found[0] + found
        return 0


@func
def _side_of(start: Vec3, end: Vec3) -> i32:
    """Return 1 if the origin is left of an edge, or -1. The edge's other triangle gets the other.

    The products are compared, as a GPU might fuse their difference and round it one-sidedly.
    """
    one, other = start.x * end.y, start.y * end.x
    if_on_it = ti.select(start.y != end.y, start.y > end.y, start.x < end.x)
    return ti.select(ti.select(one != other, one > other, if_on_it), 1, -1)


@func
def _meets_triangle(offset: Vec3, way: Vec3, ab: Vec3, ac: Vec3) -> i32:
    """Apply Möller and Trumbore's test, without dividing."""
    normal, turned = ab.cross(ac), offset.cross(way)
    sign, size = ti.select(way.dot(normal) > 0, -1.0, 1.0), ti.abs(way.dot(normal))
    b, c, along = sign * ac.dot(turned), -sign * ab.dot(turned), sign * offset.dot(normal)
    within = smaller(smaller(b, c), size - b - c) + _SEAM * size
    return ti.i32(smaller(within, smaller(along, size - along)) > 0)


@kernel
def fill_leaves(
    records: I32s, width: i32, keys: I64s, origin: IVec3, scale: f32, tree: Tree
) -> None:
    """Copy the triangles in the order of their sorted keys, measured from ``origin``."""
    ti.loop_config(block_dim=block_size(2048))
    for slot in range((tree.count + 7) & -8):
        start = width * ti.i32(keys[ti.min(slot, tree.count - 1)])
        for row in ti.static(range(LEAF_ROWS)):
            steps = records[start + row] - origin[row % 3]
            tree.leaves[8 * (LEAF_ROWS * (slot >> 3) + row) + (slot & 7)] = steps * scale


@kernel
def fill_level(tree: Tree, level: i32, children: i32) -> None:
    """Find the boxes of a level's ``children``, which are leaves or nodes of the level below."""
    ti.loop_config(block_dim=block_size(512))
    for child in range((children + 7) & -8):
        for axis in range(3):
            low, high = NOWHERE, ti.select(child < children, -NOWHERE, NOWHERE)
            for member in range(ti.select(level == 0, 24, 8) * ti.i32(child < children)):
                least, most = 0.0, 0.0
                if level == 0:
                    least = tree.leaves[
                        8 * (LEAF_ROWS * child + 3 * (member >> 3) + axis) + (member & 7)
                    ]
                    most = least
                else:
                    below = 8 * (NODE_ROWS * (tree.levels[level - 1] + child) + axis) + member
                    least, most = tree.nodes[below], tree.nodes[below + 24]
                if least < NOWHERE:
                    low, high = ti.min(low, least), ti.max(high, most)
            place = 8 * (NODE_ROWS * (tree.levels[level] + (child >> 3)) + axis) + (child & 7)
            tree.nodes[place], tree.nodes[place + 24] = low, high
