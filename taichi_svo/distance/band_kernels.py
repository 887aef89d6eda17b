"""The exact distance from voxel centres to triangles, up to a band's width.

The least squared distances of a branch gather in a dense array, in Morton order. They are positive
floats, so their bits order as integers do, and an integer minimum keeps the least. One that is
beyond the band may stay behind, since it counts as none.

A triangle descends from each leaf near it, through bricks and their octants, to voxels. Every step
measures to the middles of eight children at once and without a branch, which suits a CPU's vectors.

Lengths are in voxels. In a triangle's own terms, a point has a *height* over its plane, and for
each edge a place *along* it, from its middle, and a distance *outside* it. All seven are linear in
the point, and

    distance**2 = height**2 + (0 if it is outside no edge, else the least outside**2 + beyond**2)

where *beyond* is how far the place along an edge overshoots its ends.
"""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT
from taichi_svo.kernels.bits import has_bit, lowest_bit, lowest_wide_bit, three_at
from taichi_svo.kernels.morton import local_key
from taichi_svo.kernels.vectors import ivec3, vec3
from taichi_svo.proximity.kernels.tree import larger, smaller
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, I32s, IVec3, U64s, Vec3, Vector, f32, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size, target_arch

FAR = 0x7F800000  # the bits of infinity
_WIDTH = 1 << LEAF_HEIGHT
_SLACK = 0.01  # for rounding
# By axis and child, this is the step from a cell's middle to the child's, in child widths.
_TO_CHILDREN = [[(child >> axis & 1) - 0.5 for child in range(8)] for axis in range(3)]
_SLABS = 1 << (BRANCH_HEIGHT - LEAF_HEIGHT)  # layers of leaves along z


@record
class _Frame:
    """The seven terms are ``weights @ point + offsets``: the height, three along, three outside."""

    weights: Vector
    offsets: Vector
    steps: Vector  # 7 x 8: how the terms change along each of `_TO_CHILDREN`
    halves: Vec3  # half of each edge's length, the longest first


@func
def _frame_of(first: IVec3, second: IVec3, third: IVec3, scale: f32) -> _Frame:
    """Return the frame of a triangle of lattice points. One lattice step is ``scale`` voxels."""
    a, b, c = first, second, third
    for _ in range(2):  # The corners rotate until the longest edge comes first.
        ab, bc, ca = _length(b - a), _length(c - b), _length(a - c)
        if ab < ti.max(bc, ca):
            a, b, c = b, c, a
    edges = [ti.cast(b - a, ti.i64), ti.cast(c - b, ti.i64), ti.cast(a - c, ti.i64)]
    longest = _unit(edges[0], ti.Vector([1.0, 0.0, 0.0]))
    # A triangle without area lies in any plane through its longest edge.
    aside = ti.select(ti.abs(longest.x) < 0.5, vec3(1, 0, 0), vec3(0, 1, 0)).cross(longest)
    normal = _unit(edges[0].cross(edges[1]), aside.normalized())
    weights, offsets = ti.Matrix.zero(ti.f32, 7, 3), ti.Vector.zero(ti.f32, 7)
    starts = [ti.cast(a, ti.f32) * scale, ti.cast(b, ti.f32) * scale, ti.cast(c, ti.f32) * scale]
    weights[0, :], offsets[0] = normal, -normal.dot(starts[0])
    for edge in ti.static(range(3)):
        along = _unit(edges[edge], longest if edge == 0 else -longest)
        outside = along.cross(normal)
        weights[1 + edge, :], offsets[1 + edge] = along, -along.dot(starts[edge])
        weights[4 + edge, :], offsets[4 + edge] = outside, -outside.dot(starts[edge])
    halves = ti.Vector([_length(b - a), _length(c - b), _length(a - c)]) * (scale / 2)
    offsets[1:4] -= halves
    return _Frame(weights, offsets, weights @ ti.Matrix(_TO_CHILDREN, ti.f32), halves)


@func
def _length(steps: Vector) -> f32:
    return ti.cast(steps, ti.f32).norm()


@func
def _unit(steps: Vector, otherwise: Vec3) -> Vec3:
    return ti.select(
        (steps != 0).any(), ti.cast(steps, ti.f32) / ti.max(_length(steps), 1), otherwise
    )


@func
def _to_children(frame: _Frame, terms: Vector, width: f32) -> Vector:
    """Return the squared distances, as float bits, of eight children this wide around a point."""
    moved = [terms[term] + width * frame.steps[term, :] for term in ti.static(range(7))]
    outside = [moved[4], moved[5], moved[6]]
    beyond = [
        larger(ti.abs(moved[1 + edge]) - frame.halves[edge], 0.0) for edge in ti.static(range(3))
    ]
    to_edges = [outside[edge] ** 2 + beyond[edge] ** 2 for edge in ti.static(range(3))]
    nearest = smaller(smaller(to_edges[0], to_edges[1]), to_edges[2])
    # Past a sharp tip rounding can put a point outside no edge, but it is beyond the longest.
    is_over = larger(larger(outside[0], outside[1]), outside[2]) <= 0
    squares = moved[0] ** 2 + ti.select(is_over, beyond[0] ** 2, nearest)
    return ti.Vector([ti.bit_cast(squares[child], ti.i32) for child in ti.static(range(8))])


@func
def _near_children(frame: _Frame, terms: Vector, width: f32, band: f32) -> i32:
    """Return a mask with a bit for each child that may hold a voxel centre of the band."""
    reach = band + (width - 1) / 2 * 3**0.5 + _SLACK
    widest = ti.bit_cast(reach * reach, ti.i32)
    one = ti.min(widest, 1)  # With a plain 1, LLVM would take the vectors apart.
    bits = ti.Vector([one << child for child in ti.static(range(8))])
    return ti.select(_to_children(frame, terms, width) <= widest, bits, 0).sum()


@func
def _at_child(frame: _Frame, terms: Vector, width: f32, child: i32) -> Vector:
    return terms + width * ti.Vector([frame.steps[term, child] for term in ti.static(range(7))])


@record
class _Branch:
    squares: I32s
    touched: I32s  # a flag for each brick
    first: IVec3  # the first and the last voxel to measure
    last: IVec3
    band: f32


@func
def _keep_least(squares: I32s, octant: i32, found: Vector) -> None:
    # All are read before any is written, or LLVM would not use vectors.
    before = ti.Vector([squares[8 * octant + voxel] for voxel in ti.static(range(8))])
    for voxel in ti.static(range(8)):
        if ti.static(target_arch() == "cpu"):  # There a slab has one thread, so no write races.
            squares[8 * octant + voxel] = ti.min(before[voxel], found[voxel])
        elif found[voxel] < before[voxel]:
            ti.atomic_min(squares[8 * octant + voxel], found[voxel])


@func
def _measure_leaf(branch: _Branch, frame: _Frame, leaf: IVec3) -> None:
    at_leaf = frame.weights @ (leaf * _WIDTH + (_WIDTH - 1) / 2) + frame.offsets
    key, bricks = local_key(leaf.x, leaf.y, leaf.z), _near_children(frame, at_leaf, 4, branch.band)
    while bricks != 0:
        brick = lowest_bit(bricks)
        bricks &= bricks - 1
        at_brick = _at_child(frame, at_leaf, 4, brick)
        octants = _near_children(frame, at_brick, 2, branch.band)
        branch.touched[8 * key + brick] = 1
        while octants != 0:
            octant = lowest_bit(octants)
            octants &= octants - 1
            squares = _to_children(frame, _at_child(frame, at_brick, 2, octant), 1)
            _keep_least(branch.squares, (8 * key + brick) * 8 + octant, squares)


@func
def _measure(branch: _Branch, a: IVec3, b: IVec3, c: IVec3, scale: f32, slab: i32) -> None:
    """Measure to a triangle from those leaves of a slab that its band may reach."""
    band = branch.band
    low = ti.max(ti.ceil(ti.cast(ti.min(a, b, c), ti.f32) * scale - band, ti.i32), branch.first)
    high = ti.min(ti.floor(ti.cast(ti.max(a, b, c), ti.f32) * scale + band, ti.i32), branch.last)
    if low.z >> LEAF_HEIGHT <= slab <= high.z >> LEAF_HEIGHT:
        frame = _frame_of(a, b, c, scale)
        for y in range(low.y >> LEAF_HEIGHT, (high.y >> LEAF_HEIGHT) + 1):
            for x in range(low.x >> LEAF_HEIGHT, (high.x >> LEAF_HEIGHT) + 1):
                _measure_leaf(branch, frame, ivec3(x, y, slab))


@kernel
def measure_triangles(
    records: I32s,
    width: i32,
    count: i32,
    depth: i32,
    corner: IVec3,
    first: IVec3,
    last: IVec3,
    band: f32,
    squares: I32s,
    touched: I32s,
    bricks: i32,
    masks: U64s,
) -> None:
    """Measure to the triangles from the leaves of the voxels ``first`` to ``last`` of a branch.

    ``masks`` gets the band so far, for each of the branch's ``bricks``.
    """
    threads = 1 if ti.static(target_arch() == "cpu") else count  # for each slab
    ti.loop_config(block_dim=atomic_block_size(block_size(1)))
    for item in range(threads * _SLABS):
        shift, slab = LATTICE_BITS - depth, item // threads
        centre = (2 * corner + 1) << (shift - 1)  # of the first voxel
        for turn in range(count // threads):
            start = width * (item % threads + turn)
            a, b = three_at(records, start) - centre, three_at(records, start + 3) - centre
            c = three_at(records, start + 6) - centre
            _measure(
                _Branch(squares, touched, first, last, band), a, b, c, 1 / ti.f32(1 << shift), slab
            )
    ti.loop_config(block_dim=block_size(1 << 11))
    for brick in range(bricks):
        mask, widest = ti.u64(0), ti.bit_cast(band * band, ti.i32)
        if touched[brick]:
            for voxel in range(64):
                mask |= ti.u64(squares[64 * brick + voxel] <= widest) << ti.u64(voxel)
        masks[brick] = mask


@kernel
def take_bricks(
    count: i32,
    bricks: I32s,
    listed: U64s,
    inside: U64s,
    starts: I32s,
    band: f32,
    voxel_size: f32,
    squares: I32s,
    distances: F32s,
) -> None:
    """Empty the ``listed`` voxels of these bricks into signed distances, infinite beyond the band.

    ``inside`` has the centres that are inside, and ``starts`` each brick's first row.
    """
    ti.loop_config(block_dim=block_size(256))
    for index in range(count):
        first, row, signs = 64 * bricks[index], starts[index], inside[index]
        left, widest = listed[index], ti.bit_cast(band * band, ti.i32)
        while left != 0:
            bit = lowest_wide_bit(left)
            left &= left - ti.u64(1)
            square = squares[first + bit]
            size = ti.bit_cast(ti.sqrt(ti.bit_cast(square, ti.f32)) * voxel_size, ti.i32)
            # This is done in integers, since a GPU need not support infinities.
            size = ti.select(square > widest, FAR, size)
            signed = size | ((has_bit(signs, bit) & ti.i32(size != 0)) << 31)
            distances[row] = ti.bit_cast(signed, ti.f32)
            squares[first + bit] = FAR
            row += 1
