"""The exact distance from voxel centres to triangles, up to a band's width.

The least squared distances of a region gather in a dense array: leaves in Morton order, each
indexed [z, y, x]. They are positive floats, so their bits order as integers do, and an integer
minimum keeps the least. One that is beyond the band may stay behind, since it counts as none.

Lengths are in voxels. In a triangle's own terms, a point has a *height* over its plane, and for
each edge a place *along* it and a distance *outside* it. All seven are linear in the point, and

    distance**2 = height**2 + (0 if it is outside no edge, else the least outside**2 + beyond**2)

where *beyond* is how far the place along an edge overshoots its ends.
"""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.core.leaves import LEAF_HEIGHT, LEAF_VOXELS, REGION_HEIGHT
from taichi_svo.kernels.bits import has_bit, three_at
from taichi_svo.kernels.morton import local_key, morton_decode
from taichi_svo.kernels.vectors import ivec3, vec3
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, I32s, IVec3, U64s, Vec3, Vector, f32, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size, target_arch
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH

FAR = 0x7F800000  # the bits of infinity
_WIDTH = 1 << LEAF_HEIGHT
_HALF = (_WIDTH - 1) / 2  # from a leaf's middle to its outer centres
_RADIUS = _HALF * 3**0.5
_SLACK = 0.01  # for rounding
_SLABS = 1 << (REGION_HEIGHT - LEAF_HEIGHT)  # layers of leaves along z


@record
class _Frame:
    """The seven terms are ``weights @ point + offsets``: the height, three along, three outside."""

    weights: Vector
    offsets: Vector
    lengths: Vec3  # of the edges, the longest first


@func
def _frame_of(first: IVec3, second: IVec3, third: IVec3, scale: f32) -> _Frame:
    """For lattice points, of which ``scale`` voxels make one step."""
    a, b, c = first, second, third
    for _ in range(2):  # the longest edge comes first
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
    lengths = ti.Vector([_length(b - a), _length(c - b), _length(a - c)]) * scale
    return _Frame(weights, offsets, lengths)


@func
def _length(steps: Vector) -> f32:
    return ti.cast(steps, ti.f32).norm()


@func
def _unit(steps: Vector, otherwise: Vec3) -> Vec3:
    return ti.select(
        (steps != 0).any(), ti.cast(steps, ti.f32) / ti.max(_length(steps), 1), otherwise
    )


@func
def _larger(a: Vector, b: Vector) -> Vector:
    """One instruction on a CPU, where ``ti.max`` takes three, for the sake of NaN."""
    return ti.select(a > b, a, b)


@func
def _smaller(a: f32, b: f32) -> f32:
    return ti.select(a < b, a, b)


@func
def _squared_distance(terms: Vector, lengths: Vec3) -> f32:
    along, outside = three_at(terms, 1), three_at(terms, 4)
    beyond = _larger(_larger(-along, along - lengths), vec3(0))
    to_edges = outside * outside + beyond * beyond
    # Past a sharp tip rounding can put a point outside no edge, but it is beyond the longest.
    is_over = _larger(_larger(outside[0], outside[1]), outside[2]) <= 0
    nearest = _smaller(_smaller(to_edges[0], to_edges[1]), to_edges[2])
    return terms[0] * terms[0] + ti.select(is_over, beyond[0] * beyond[0], nearest)


@record
class _Region:
    squares: I32s
    touched: I32s  # a flag for each leaf
    last: IVec3  # voxel
    band: f32


@func
def _keep_least(squares: I32s, place: i32, bits: i32) -> None:
    if ti.static(target_arch() == "cpu"):  # where a slab has one thread
        squares[place] = ti.min(squares[place], bits)
    elif bits < squares[place]:
        ti.atomic_min(squares[place], bits)


@func
def _measure_leaf(region: _Region, frame: _Frame, leaf: IVec3, low: IVec3, high: IVec3) -> None:
    """The rows between ``low`` and ``high``. Whole rows without branches suit a CPU's vectors."""
    corner, key = leaf * _WIDTH, local_key(leaf.x, leaf.y, leaf.z)
    per_x, widest, is_touched = frame.weights[:, 0], ti.bit_cast(region.band**2, ti.i32), False
    reach = region.band + _HALF * ti.abs(per_x[0]) + _SLACK
    for z in range(ti.max(low.z - corner.z, 0), ti.min(high.z - corner.z + 1, _WIDTH)):
        for y in range(ti.max(low.y - corner.y, 0), ti.min(high.y - corner.y + 1, _WIDTH)):
            terms = frame.weights @ ti.cast(corner + ivec3(0, y, z), ti.f32) + frame.offsets
            if ti.abs(terms[0] + _HALF * per_x[0]) <= reach:
                row = _place(key, ivec3(0, y, z))
                bits = ti.Vector.zero(ti.i32, _WIDTH)
                for x in ti.static(range(_WIDTH)):
                    square = _squared_distance(terms + x * per_x, frame.lengths)
                    bits[x] = ti.bit_cast(square, ti.i32)
                if bits.min() <= widest:
                    is_touched = True
                    for x in ti.static(range(_WIDTH)):
                        _keep_least(region.squares, row + x, bits[x])
    if is_touched:
        region.touched[key] = 1


@func
def _measure(region: _Region, a: IVec3, b: IVec3, c: IVec3, scale: f32, slab: i32) -> None:
    """In those leaves of a slab that the triangle's band may reach."""
    band = region.band
    low = ti.max(ti.ceil(ti.cast(ti.min(a, b, c), ti.f32) * scale - band, ti.i32), 0)
    high = ti.min(ti.floor(ti.cast(ti.max(a, b, c), ti.f32) * scale + band, ti.i32), region.last)
    if low.z >> LEAF_HEIGHT <= slab <= high.z >> LEAF_HEIGHT:
        frame = _frame_of(a, b, c, scale)
        for y in range(low.y >> LEAF_HEIGHT, (high.y >> LEAF_HEIGHT) + 1):
            for x in range(low.x >> LEAF_HEIGHT, (high.x >> LEAF_HEIGHT) + 1):
                terms = frame.weights @ (ivec3(x, y, slab) * _WIDTH + _HALF) + frame.offsets
                if _squared_distance(terms, frame.lengths) <= (band + _RADIUS + _SLACK) ** 2:
                    _measure_leaf(region, frame, ivec3(x, y, slab), low, high)


@kernel
def measure_triangles(
    records: I32s,
    count: i32,
    depth: i32,
    corner: IVec3,
    last: IVec3,
    band: f32,
    squares: I32s,
    touched: I32s,
) -> None:
    """For geometry records, and the region of voxels from ``corner`` to ``corner + last``."""
    threads = 1 if ti.static(target_arch() == "cpu") else count  # for each slab
    ti.loop_config(block_dim=atomic_block_size(block_size(1)))
    for item in range(threads * _SLABS):
        shift, slab = LATTICE_BITS - depth, item // threads
        centre = (2 * corner + 1) << (shift - 1)  # of the first voxel
        for turn in range(count // threads):
            start = GEOMETRY_WIDTH * (item % threads + turn)
            a, b = three_at(records, start) - centre, three_at(records, start + 3) - centre
            c = three_at(records, start + 6) - centre
            _measure(_Region(squares, touched, last, band), a, b, c, 1 / ti.f32(1 << shift), slab)


@kernel
def take_leaves(
    count: i32,
    leaves: I32s,
    inside: U64s,
    last: IVec3,
    band: f32,
    voxel_size: f32,
    squares: I32s,
    distances: F32s,
) -> None:
    """Empty these leaves into signed distances in Morton order, infinite beyond the band.

    ``inside`` has the eight masks of each, for the centres that are inside.
    """
    ti.loop_config(block_dim=block_size(64))
    for brick in range(8 * count):
        leaf, widest = leaves[brick >> 3], ti.bit_cast(band * band, ti.i32)
        corner = morton_decode(leaf * LEAF_VOXELS + 64 * (brick & 7))
        first, masks = _place(leaf, corner & (_WIDTH - 1)), inside[brick]
        for row in range(16):
            y, z = row & 3, row >> 2
            for x in ti.static(range(4)):
                place, bit = first + _place(0, ivec3(x, y, z)), _in_brick(x, y, z)
                square = squares[place]
                size = ti.bit_cast(ti.sqrt(ti.bit_cast(square, ti.f32)) * voxel_size, ti.i32)
                # In integers, since a GPU need not know infinities.
                size = ti.select((square > widest) | (corner.x + x > last.x), FAR, size)
                signed = size | ((has_bit(masks, bit) & ti.i32(size != 0)) << 31)
                distances[64 * brick + bit] = ti.bit_cast(signed, ti.f32)
                squares[place] = FAR


@func
def _place(leaf: i32, voxel: IVec3) -> i32:
    return ((leaf * _WIDTH + voxel.z) * _WIDTH + voxel.y) * _WIDTH + voxel.x


@func
def _in_brick(x: i32, y: i32, z: i32) -> i32:
    return (x & 1) | (y & 1) << 1 | (z & 1) << 2 | (x & 2) << 2 | (y & 2) << 3 | (z & 2) << 4
