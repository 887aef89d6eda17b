"""A tree of boxes around triangles, which is walked without a stack.

Triangles are sorted along a Hilbert curve, and each eight make a *leaf*. Each eight boxes make a
node, so the children of node i are 8 i to 8 i + 7 of the level below. Every step tests all eight at
once and without a branch, which suits a CPU's vectors: a leaf is 9 rows of eight floats, for the
corners, and a node 6, for the boxes. A walk keeps a *trail*, with a byte of children to come back
to for each level above it.
"""

from taichi_svo.kernels.bits import lowest_bit, three_at
from taichi_svo.kernels.morton import local_key
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, I32s, I64s, IVec3, Vec3, Vector, f32, i32, ti, u1
from taichi_svo.runtime.target import block_size

LEAF_ROWS, NODE_ROWS = 9, 6
CURVE_BITS = 10
NOWHERE = 1e15  # A box that is missing lies this far away. Its square is still a float.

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
    def leaf_rows(self, leaf: i32, first: int) -> Vector:
        """Return one corner of a leaf's triangles, as a 3 x 8 matrix."""
        return _three_rows(self.leaves, LEAF_ROWS * leaf + first)

    @func
    def boxes(self, level: i32, node: i32) -> tuple[Vector, Vector]:
        row = NODE_ROWS * (self.levels[level] + node)
        return _three_rows(self.nodes, row), _three_rows(self.nodes, row + 3)

    @func
    def corner(self, triangle: i32, corner: i32) -> Vec3:
        start = 8 * (LEAF_ROWS * (triangle >> 3) + 3 * corner) + (triangle & 7)
        return ti.Vector([self.leaves[start + 8 * axis] for axis in ti.static(range(3))])

    @func
    def walk(self, visitor: Vector) -> None:
        """Give ``visitor.visit`` each leaf in the boxes of ``visitor.wanted``, until it is done."""
        level, node, pending, trail = self.top + 1, 0, 1, ti.u64(0)
        while (pending != 0) | (level < self.top):
            if pending == 0:
                level, node, pending = level + 1, node >> 3, ti.i32(trail) & 255
                trail >>= 8
            else:
                child = 8 * node + lowest_bit(pending)
                pending &= pending - 1
                if level > 0:
                    level, node, trail = level - 1, child, (trail << 8) | ti.u64(pending)
                    low, high = self.boxes(level, node)
                    pending = lane_bits(visitor.wanted(low, high))
                elif visitor.visit(child):
                    level, pending = self.top, 0

    @func
    def blocks(self, start: Vec3, end: Vec3) -> u1:
        """Return whether a triangle meets the segment between two points."""
        way, found = end - start, ti.Vector([0])
        per_way = 1 / ti.select(ti.abs(way) < 1e-9, 1e-9, way)
        self.walk(_Segment(self, start, way, per_way, found))
        return found[0] != 0


@func
def _three_rows(values: F32s, row: i32) -> Vector:
    return ti.Matrix(
        [
            [values[8 * (row + n) + lane] for lane in ti.static(range(8))]
            for n in ti.static(range(3))
        ]
    )


@func
def larger(a: Vector, b: Vector) -> Vector:
    """Return the maximum in one CPU instruction, where ``ti.max`` takes three to handle NaN."""
    return ti.select(a > b, a, b)


@func
def smaller(a: Vector, b: Vector) -> Vector:
    return ti.select(a < b, a, b)


@func
def lane_bits(flags: Vector) -> i32:
    return ti.select(flags, ti.Vector([1 << lane for lane in ti.static(range(8))]), 0).sum()


@func
def in_lanes(point: Vec3) -> Vector:
    return point.outer_product(ti.Vector.one(ti.f32, 8))


@func
def dots(a: Vector, b: Vector) -> Vector:
    """Return the dot products of the columns of two 3 x 8 matrices."""
    return a[0, :] * b[0, :] + a[1, :] * b[1, :] + a[2, :] * b[2, :]


@func
def crosses(a: Vector, b: Vector) -> Vector:
    x = a[1, :] * b[2, :] - a[2, :] * b[1, :]
    y = a[2, :] * b[0, :] - a[0, :] * b[2, :]
    return ti.Matrix.rows([x, y, a[0, :] * b[1, :] - a[1, :] * b[0, :]])


@record
class _Segment:
    tree: Tree
    start: Vec3
    way: Vec3
    per_way: Vec3
    found: Vector

    @func
    def wanted(self, low: Vector, high: Vector) -> Vector:
        start, scale = in_lanes(self.start), in_lanes(self.per_way)
        one, other = (low - start) * scale, (high - start) * scale
        near, far = smaller(one, other), larger(one, other)
        enters = larger(larger(near[0, :], near[1, :]), larger(near[2, :], 0.0))
        return enters <= smaller(smaller(far[0, :], far[1, :]), smaller(far[2, :], 1.0)) + _SEAM

    @func
    def visit(self, leaf: i32) -> u1:
        """Apply Möller and Trumbore's test, without dividing."""
        a, way = self.tree.leaf_rows(leaf, 0), in_lanes(self.way)
        ab, ac = self.tree.leaf_rows(leaf, 3) - a, self.tree.leaf_rows(leaf, 6) - a
        offset, normal = in_lanes(self.start) - a, crosses(ab, ac)
        turned, whole = crosses(offset, way), -dots(way, normal)
        sign, size = ti.select(whole < 0, -1.0, 1.0), ti.abs(whole)
        b, c, along = sign * dots(ac, turned), -sign * dots(ab, turned), sign * dots(offset, normal)
        within = smaller(smaller(b, c), size - b - c) + _SEAM * size
        self.found[0] = lane_bits(smaller(within, smaller(along, size - along)) > 0)
        return self.found[0] != 0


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
