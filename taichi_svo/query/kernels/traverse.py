"""Point and ray queries on the words of a DAG, in the .svdag layout.

Only the masks of level ``depth - 1`` are read, so a smaller depth gives a coarser tree.
"""

from taichi_svo.core.grid import MAX_DEPTH
from taichi_svo.kernels.bits import three_at
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import (
    F32s,
    Flag,
    FlatArray,
    I32s,
    I64s,
    IVec3,
    Vec3,
    Vector,
    f32,
    i32,
    i64,
    ti,
    u1,
)
from taichi_svo.runtime.target import block_size

MISS = -1.0  # the distance of a ray that hits nothing
ONE_RANK = 256  # This bit in a mask of the last level says that its voxels share one payload.
FARTHEST = 1e30
_NEVER = 1e35
_PARALLEL = 1e-20
_CHANNEL, _CHANNEL_STEPS = 1023, 1023.0


@func
def _child_bit(voxel: IVec3, height: i32) -> i32:
    bits = (voxel >> height) & 1
    return (bits[0] << 2) | (bits[1] << 1) | bits[2]


@func
def contains(words: I32s, depth: i32, voxel: IVec3) -> u1:
    found = ((voxel[0] | voxel[1] | voxel[2]) >> depth) == 0
    node, height = 0, depth - 1
    while found and height >= 0:
        higher = words[node] >> _child_bit(voxel, height)
        found = (higher & 1) != 0
        if found and height > 0:
            node = words[node + ti.math.popcnt(higher)]
        height -= 1
    return found


@func
def rank_of(words: I32s, before: I64s, depth: i32, voxel: IVec3) -> i64:
    """Return the rank in Morton order of a voxel that is set."""
    node, rank = 0, ti.i64(0)
    for level in range(1, depth):
        pointer = node + ti.math.popcnt(words[node] >> _child_bit(voxel, depth - level))
        rank += before[pointer]
        node = words[pointer]
    mask = words[node]
    by_octant = (mask & 0xA5) | ((mask & 0x0A) << 3) | ((mask & 0x50) >> 3)  # x and z change places
    octant = (voxel[0] & 1) | ((voxel[1] & 1) << 1) | ((voxel[2] & 1) << 2)
    return rank + ti.math.popcnt(by_octant & ((1 << octant) - 1)) * ti.i32(mask < ONE_RANK)


@func
def appearance(packed: I32s, rank: i64) -> tuple[Vec3, Vec3]:
    """Return the colour and the normal at a rank, from two words with ten bits a component."""
    shifts = ti.Vector([0, 10, 20])
    color = ti.cast((packed[2 * ti.i32(rank)] >> shifts) & _CHANNEL, ti.f32)
    normal = ti.cast((packed[2 * ti.i32(rank) + 1] >> shifts) & _CHANNEL, ti.f32)
    return color / _CHANNEL_STEPS, (normal - 511) / 511.0


@func
def _least_axis(values: Vector) -> i32:
    axis = ti.select(values[1] < values[0], 1, 0)
    return ti.i32(ti.select(values[2] < ti.min(values[0], values[1]), 2, axis))


@func
def _lesser(a: f32, b: f32) -> f32:
    """Return the minimum in one CPU instruction, where ``ti.min`` takes three to handle NaN."""
    return ti.select(a < b, a, b)


@func
def _highest_bit(bits: i32) -> i32:
    """Return the place of the highest of the low 24 bits, from their exponent as a float."""
    return (ti.bit_cast(ti.f32(bits & 0xFFFFFF), ti.i32) >> 23) - 127


@func
def _floor(point: Vector) -> IVec3:
    return ti.floor(ti.min(ti.max(point, -1e9), 1e9), ti.i32)


@func
def cast_ray(
    words: I32s, depth: i32, base: IVec3, offset: Vec3, heading: Vec3, limit: f32
) -> tuple[f32, IVec3, Vec3]:
    """Return (distance or MISS, voxel, face normal) for a ray from ``base + offset``, in voxels.

    The current voxel is kept in integers and only moves forward, so rounding can neither stall
    the ray nor slip it through a wall.
    """
    size = 1 << depth
    moving = ti.abs(heading) > _PARALLEL
    direction = ti.cast(ti.select(moving, heading, 0.0), ti.f32)
    inverse = 1.0 / ti.cast(ti.select(moving, heading, 1.0), ti.f32)
    forward = ti.cast(direction > 0, ti.i32)
    start = base + _floor(offset)
    near = (ti.cast(size * (1 - forward) - base, ti.f32) - offset) * inverse
    far = (ti.cast(size * forward - base, ti.f32) - offset) * inverse
    near = ti.select(moving, near, ti.select((start >> depth) == 0, -_NEVER, _NEVER))
    t, axis = ti.f32(0.0), -1
    voxel, running = start, True
    if ((start[0] | start[1] | start[2]) >> depth) != 0:
        t, axis = ti.f32(ti.max(near.max(), 0.0)), _least_axis(-near)
        voxel = ti.min(ti.max(base + _floor(offset + t * direction), 0), size - 1)
        running = (t < ti.select(moving, far, _NEVER).min()) & (t <= limit)

    never_exits = ti.cast(ti.select(moving, 0.0, _NEVER), ti.f32)
    nodes = ti.Vector([0] * MAX_DEPTH, ti.i32)  # the path from the root
    node, height, distance = 0, depth - 1, ti.f32(MISS)
    while running:
        higher = words[node] >> _child_bit(voxel, height)
        if (higher & 1) == 0:
            # Leave the empty cell through its nearest wall, and climb to the node that holds both.
            last = ((voxel >> height) << height) + ((forward << height) - forward)
            exits = (ti.cast(last + forward - base, ti.f32) - offset) * inverse + never_exits
            nearest = _lesser(_lesser(exits[0], exits[1]), exits[2])
            axis = ti.select(exits[0] == nearest, 0, ti.select(exits[1] == nearest, 1, 2))
            t = ti.select(nearest > t, nearest, t)
            moved = base + ti.floor(offset + t * direction, ti.i32)
            moved = ti.min(ti.max(moved, ti.min(voxel, last)), ti.max(voxel, last))
            moved = ti.select(ti.Vector([0, 1, 2]) == axis, last + 2 * forward - 1, moved)
            changed = moved ^ voxel
            crossed = changed[0] | changed[1] | changed[2]
            voxel = moved
            running = ((crossed >> depth) == 0) & (t <= limit)
            height = _highest_bit(crossed)
            node = nodes[ti.min(height, depth - 1)]
        elif height > 0:
            node = words[node + ti.math.popcnt(higher)]
            height -= 1
            nodes[height] = node
        else:
            distance, running = t, False
    return distance, voxel, ti.cast((ti.Vector([0, 1, 2]) == axis) * (1 - 2 * forward), ti.f32)


@record
class Resident:
    """The top ``depth`` levels of a tree on the device."""

    depth: i32
    words: I32s
    before: I64s  # It is unused without a payload.
    has_payload: Flag

    @func
    def cast(self, base: IVec3, offset: Vec3, heading: Vec3) -> tuple[f32, IVec3, Vec3]:
        return cast_ray(self.words, self.depth, base, offset, heading, FARTHEST)

    @func
    def rank(self, voxel: IVec3) -> i64:
        return rank_of(self.words, self.before, self.depth, voxel)


@kernel
def find_voxels(words: I32s, depth: i32, count: i32, coords: I32s, found: I32s) -> None:
    ti.loop_config(block_dim=block_size(256))
    for i in range(count):
        found[i] = ti.i32(contains(words, depth, three_at(coords, 3 * i)))


@kernel
def cast_rays(
    tree: Resident,
    count: i32,
    bases: I32s,
    offsets: F32s,
    directions: F32s,
    distances: F32s,
    voxels: I32s,
    normals: F32s,
    ranks: I64s,
) -> None:
    """Cast the rays of a `batched.GridRays`, and store (count, 3) voxels and normals."""
    ti.loop_config(block_dim=block_size(256))
    for i in range(count):
        base, offset = _column(bases, count, i), _column(offsets, count, i)
        distance, voxel, normal = tree.cast(base, offset, _column(directions, count, i))
        distances[i] = distance
        for axis in ti.static(range(3)):
            voxels[3 * i + axis] = ti.select(distance == MISS, -1, voxel[axis])
            normals[3 * i + axis] = ti.select(distance == MISS, 0.0, normal[axis])
        if tree.has_payload and distance != MISS:
            ranks[i] = tree.rank(voxel)


@func
def _column(rows: FlatArray, count: i32, i: i32) -> Vector:
    return ti.Vector([rows[i], rows[count + i], rows[2 * count + i]])
