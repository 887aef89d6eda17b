"""Find the vertices and quads of a tile. A cube is named by its lowest centre.

A branch owns its cubes, and the edges that begin at its centres. Their quads also need the layer of
cubes below the branch, whose vertices are found again here, and then replaced by the neighbour's.
"""

from taichi_svo.kernels.bits import count_bits, has_bit, in_brick, lowest_wide_bit, three_at
from taichi_svo.kernels.entries import LAYER_MASKS, from_above
from taichi_svo.meshing.cube_cases import COUNT_SHIFT, EDGES, PARTED, SIDE_SHIFT
from taichi_svo.meshing.kernels.tile import (
    BRICKS,
    FAR,
    HALO,
    WIDTH,
    Tile,
    bit_of,
    brick_at,
    brick_of,
    brick_step,
)
from taichi_svo.proximity.kernels.tree import larger, smaller
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, Flag, I32s, IVec3, Vec3, Vector, i32, ti, u64
from taichi_svo.runtime.target import block_size, run_length

# A vertex's *tag* has its cube's x, y and z in a byte each, then its loop, and these flags.
LOOP_SHIFT, IS_ROUGH, IS_THIN = 24, 1 << 26, 1 << 27

_OFF_THE_CENTRES = 1 / 64  # This margin on an edge keeps vertices from coinciding at a centre.
# In a flat cube, parallel edges differ in slope by no more than the first of these, and the
# gradient's length is within the second of 1.
_TWIST, _SLACKENING = 0.15, 0.02
_FIRST, _STOP = HALO // 4, (WIDTH - HALO) // 4  # the branch's own bricks


@func
def edge_ends(edge: i32) -> tuple[i32, i32]:
    """Return the lower and the upper corner of one of a cube's edges."""
    axis = edge >> 2
    lower = (((edge & 3) * 9) << (axis + 1) >> 3) & 7
    return lower, lower | (1 << axis)


@record
class Contour:
    tile: Tile
    table: I32s  # the `cube_cases.loop_table`
    cubes: I32s  # for each cube with vertices, the first of them above 9 bits of its case
    positions: F32s  # They count from the tile's first centre.
    tags: I32s

    @func
    def cube(self, voxel: IVec3) -> i32:
        return self.cubes[64 * brick_of(voxel) + bit_of(voxel)]

    @func
    def is_inside(self, voxel: IVec3) -> i32:
        return has_bit(self.tile.inside[brick_of(voxel)], bit_of(voxel))

    @func
    def loop_of(self, case: i32, edge: i32) -> i32:
        """Return the loop that passes an edge of a cube, or -1 if the surface does not cross it."""
        lower, upper = edge_ends(edge)
        is_crossed = ((case >> lower) ^ (case >> upper)) & 1
        return ti.select(is_crossed, (self.table[case] >> (2 * edge)) & 3, -1)

    @func
    def position(self, vertex: i32) -> Vec3:
        return three_at(self.positions, 3 * vertex)

    @func
    def move(self, vertex: i32, position: Vec3) -> None:
        for axis in ti.static(range(3)):
            self.positions[3 * vertex + axis] = position[axis]


@func
def _brick_masks(tile: Tile, brick: i32) -> Vector:
    """Return the inside centres of the eight bricks that a brick's cubes reach into."""
    steps = ti.Vector([brick_step(axis) for axis in ti.static(range(3))])
    return ti.Vector([tile.inside[brick + in_brick(n).dot(steps)] for n in ti.static(range(8))])


@func
def _holds_surface(tile: Tile, brick: i32) -> i32:
    """Return whether a brick may have vertices of the branch. Most have none, so this is quick."""
    place, some, every = brick_at(brick), ti.u64(0), ~ti.u64(0)
    if (place >= _FIRST - 1).all() & (place < _STOP).all():
        masks = _brick_masks(tile, brick)
        for n in ti.static(range(8)):
            some, every = some | masks[n], every & masks[n]
    return (some != 0) & (~every != 0)


@func
def _corner_masks(tile: Tile, brick: i32) -> Vector:
    """Return for each corner the cubes of a brick that have it inside."""
    masks = _brick_masks(tile, brick)
    for axis in ti.static(range(3)):
        for n in ti.static(range(8)):
            if ti.static(n >> axis & 1):
                masks[n] = from_above(masks[n ^ (1 << axis)], masks[n], axis)
    return masks


@func
def _may_have_several_loops(corners: Vector) -> u64:
    """Return the cubes with an axis along which one edge leads inside and another outside."""
    found = ti.u64(0)
    for axis in ti.static(range(3)):
        entering, leaving = ti.u64(0), ti.u64(0)
        for _edge, lower, upper in ti.static(EDGES[4 * axis : 4 * axis + 4]):
            entering |= corners[upper] & ~corners[lower]
            leaving |= corners[lower] & ~corners[upper]
        found |= entering & leaving
    return found


@func
def _case_of(contour: Contour, corners: Vector, bit: i32, voxel: IVec3) -> i32:
    case = 0
    for n in ti.static(range(8)):
        case |= has_bit(corners[n], bit) << n
    side = (contour.table[case] >> SIDE_SHIFT) - 1
    if side >= 0:
        beside, other = (
            voxel + ti.cast(ti.Vector([0, 1, 2]) == side >> 1, ti.i32) * (2 * (side & 1) - 1),
            0,
        )
        for n in range(8):
            other |= contour.is_inside(beside + in_brick(n)) << n
        case += PARTED * ti.i32((contour.table[other] >> SIDE_SHIFT) - 1 == side ^ 1)
    return case


@func
def _is_bent(values: Vector) -> i32:
    """Compare the slopes along a cube's edges, but for those that leave the band."""
    least, most = ti.Vector([2.0] * 3), ti.Vector([-2.0] * 3)
    for edge, lower, upper in ti.static(EDGES):
        rise, axis = values[upper] - values[lower], edge >> 2
        is_known = ti.abs(values[lower]) + ti.abs(rise) < FAR / 2
        least[axis] = smaller(least[axis], ti.select(is_known, rise, 2.0))
        most[axis] = larger(most[axis], ti.select(is_known, rise, -2.0))
    return (most - least > _TWIST).any() | (ti.abs((most + least).norm() / 2 - 1) > _SLACKENING)


@func
def _place_vertices(contour: Contour, voxel: IVec3, case: i32, first: i32) -> None:
    """Put each of a cube's vertices at the mean of the points where its loop crosses edges."""
    tile, values, thin = contour.tile, ti.Vector.zero(ti.f32, 8), 0
    ends = [voxel, voxel + 1]
    bricks = [(end >> 2) * ti.Vector([BRICKS**2, BRICKS, 1]) for end in ti.static(ends)]
    bits = [((end & 1) | ((end & 2) << 2)) << ti.Vector([0, 1, 2]) for end in ti.static(ends)]
    for n in ti.static(range(8)):
        x, y, z = ti.static(n & 1, n >> 1 & 1, n >> 2)
        brick, bit = bricks[x].x + bricks[y].y + bricks[z].z, bits[x].x | bits[y].y | bits[z].z
        values[n] = tile.value_at(brick, bit) - tile.level
        thin |= has_bit(tile.thin[brick], bit) << n
    is_rough = (thin != 0) | _is_bent(values)
    tag = voxel.x | (voxel.y << 8) | (voxel.z << 16) | IS_ROUGH * is_rough | IS_THIN * (thin != 0)
    values, entry = smaller(larger(values, -2.0), 2.0), contour.table[case]
    for loop in range((entry >> COUNT_SHIFT) & 7):
        total = ti.Vector.zero(ti.f32, 3)
        rest = 0
        for edge, lower, upper in ti.static(EDGES):
            is_crossed = ((case >> lower) ^ (case >> upper)) & 1
            rest |= (is_crossed & ((entry >> (2 * edge)) & 3 == loop)) << edge
        crossings = count_bits(ti.u64(rest))
        while rest != 0:
            lower, upper = edge_ends(lowest_wide_bit(ti.u64(rest)))
            level = ti.select((thin >> lower | thin >> upper) & 1, 0.5 - tile.level, 0.0)
            rise = values[upper] - values[lower]
            share = ti.select(ti.abs(rise) > 1e-6, (level - values[lower]) / rise, 0.5)
            share = smaller(larger(share, _OFF_THE_CENTRES), 1 - _OFF_THE_CENTRES)
            total += in_brick(lower) + share * in_brick(lower ^ upper)
            rest &= rest - 1
        contour.move(first + loop, voxel + total / crossings)
        contour.tags[first + loop] = tag | (loop << LOOP_SHIFT)


@func
def _vertices_in(contour: Contour, brick: i32, starts: I32s, writing: i32) -> None:
    vertex, quads = starts[brick] * writing, 0
    has_surface = ti.i32(starts[brick + writing] != vertex)
    if not writing:
        has_surface = _holds_surface(contour.tile, brick)
    if has_surface:
        place = brick_at(brick)
        corners, rest = _corner_masks(contour.tile, brick), ti.u64(0)
        for n in ti.static(range(1, 8)):
            rest |= corners[0] ^ corners[n]
        for axis in ti.static(range(3)):
            rest &= ti.select(place[axis] < _FIRST, ti.u64(LAYER_MASKS[axis][3]), ~ti.u64(0))
            quads += count_bits(corners[0] ^ corners[1 << axis]) * (place >= _FIRST).all()
        if (writing == 0) & (rest != 0):
            plain = rest & ~_may_have_several_loops(corners)
            vertex, rest = count_bits(plain), rest ^ plain
        while rest != 0:
            bit = lowest_wide_bit(rest)
            voxel = 4 * place + in_brick(bit)
            case = _case_of(contour, corners, bit, voxel)
            if writing:
                contour.cubes[64 * brick + bit] = (vertex << 9) | case
                _place_vertices(contour, voxel, case, vertex)
            vertex += (contour.table[case] >> COUNT_SHIFT) & 7
            rest &= rest - ti.u64(1)
    if not writing:
        starts[brick], starts[BRICKS**3 + brick] = vertex, quads


@kernel
def find_vertices(contour: Contour, starts: I32s, writing: Flag) -> None:
    """Count each brick's vertices, and then its quads; run again after a scan, ``writing``."""
    ti.loop_config(block_dim=block_size(8))
    for run in range(BRICKS**3 // run_length(BRICKS)):
        for step in range(run_length(BRICKS)):
            _vertices_in(contour, run * run_length(BRICKS) + step, starts, writing)


@func
def _quads_in(contour: Contour, brick: i32, starts: I32s, turned: i32, faces: I32s) -> None:
    quad = starts[BRICKS**3 + brick] - starts[BRICKS**3]
    if starts[BRICKS**3 + brick + 1] > starts[BRICKS**3 + brick]:
        own = contour.tile.inside[brick]
        for axis in ti.static(range(3)):
            rest = own ^ from_above(own, contour.tile.inside[brick + brick_step(axis)], axis)
            u, v = (
                ti.Vector.unit(3, (axis + 1) % 3, ti.i32),
                ti.Vector.unit(3, (axis + 2) % 3, ti.i32),
            )
            while rest != 0:
                bit, ring = lowest_wide_bit(rest), ti.Vector.zero(ti.i32, 4)
                voxel = 4 * brick_at(brick) + in_brick(bit)
                for turn, place in ti.static(enumerate((3, 2, 0, 1))):
                    cube = contour.cube(voxel - (place & 1) * u - (place >> 1) * v)
                    loop = (contour.table[cube & 511] >> (2 * (4 * axis + place))) & 3
                    ring[turn] = ti.i32(ti.u32(cube) >> 9) + loop
                ring = ti.select(has_bit(own, bit) != turned, ring, ring.wzyx)
                one = (contour.position(ring.x) - contour.position(ring.z)).norm_sqr()
                other = (contour.position(ring.y) - contour.position(ring.w)).norm_sqr()
                put_quad(faces, quad, ti.select(one <= other, ring, ring.yzwx))
                rest, quad = rest & (rest - ti.u64(1)), quad + 1


@kernel
def find_quads(contour: Contour, starts: I32s, turned: Flag, faces: I32s) -> None:
    """Write two triangles for each quad, which share their first corner and a diagonal."""
    ti.loop_config(block_dim=block_size(8))
    for run in range(BRICKS**3 // run_length(BRICKS)):
        for step in range(run_length(BRICKS)):
            _quads_in(contour, run * run_length(BRICKS) + step, starts, turned, faces)


@func
def put_quad(faces: I32s, quad: i32, ring: Vector) -> None:
    for place, corner in ti.static(enumerate((0, 1, 2, 0, 2, 3))):
        faces[6 * quad + place] = ring[corner]
