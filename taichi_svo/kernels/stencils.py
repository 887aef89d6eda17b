"""Test all 64 voxels of a brick at once, without a branch.

A *stencil* is a brick's mask in a triangle's own axes, with voxel (u, v, w) at bit
``16 u + 4 v + w``. So a u64 is also four lanes of 16 bits, one for each u.
"""

from taichi_svo.kernels.decorators import untyped_func
from taichi_svo.kernels.runtime import Value, ti

U, V, W = 16, 4, 1  # from a voxel's bit to that of the next along each axis
LANES = 0x0001000100010001
_TWICE = 1 + (1 << 32)
_NEAR = 1 << 29  # an edge's term changes by less than this across a brick


def _row(stride: int) -> int:
    return sum(1 << stride * step for step in range(4))


@ti.func
def half_plane(
    term: ti.i64, along_a: ti.i64, along_b: ti.i64, stride_a: Value, stride_b: Value
) -> ti.u64:
    """The voxels where ``term + along_a * a + along_b * b >= 0``, for any two of the axes."""
    # Each half of a word holds one term, biased so that its top bit is the answer.
    biased = ti.min(ti.max(term, -_NEAR), _NEAR) + ti.i64(1 << 31)
    pair = ti.u64(biased) * ti.u64(_TWICE) + (ti.u64(along_a) << 33)
    step_a, step_b = ti.u64(along_a) * ti.u64(_TWICE), ti.u64(along_b) * ti.u64(_TWICE)
    passed = ti.u64(0)
    for b in ti.static(range(4)):
        passed |= (pair & ti.u64(_TWICE << 31)) >> 31 - stride_b * b
        passed |= (pair + step_a & ti.u64(_TWICE << 31)) >> 31 - stride_b * b - stride_a
        pair += step_b
    if ti.static(stride_a != U):
        passed = (passed | passed >> 32 - 2 * stride_a) & ti.u64(0xFFFFFFFF >> 32 - 4 * stride_a)
    return passed * ti.u64(ti.static(_row(U + V + W - stride_a - stride_b)))


@ti.func
def lanes_between(first: ti.i32, last: ti.i32) -> ti.u64:
    """The lowest bit of each of these lanes. The range must meet [0, 3]."""
    before, after = ti.u64(U * ti.max(first, 0)), ti.u64(U * ti.max(3 - last, 0))
    return ti.u64(LANES) << before & ti.u64(LANES) >> after


@ti.func
def stencil_at(rows: Value, layer: ti.i32) -> ti.u64:
    """Cut four layers out of four rows of lanes, one row for each v."""
    slices = rows >> ti.u64(layer) & ti.u64(15 * LANES)
    return slices[0] | slices[1] << V | slices[2] << 2 * V | slices[3] << 3 * V


def _exchanges(axis_u: int) -> list[tuple[int, int]]:
    """(mask, distance) of each exchange of two bits of a voxel's index, toward Morton order."""
    goals = [(axis_u + turn) % 3 + 3 * upper for turn in (2, 1, 0) for upper in (0, 1)]
    exchanges = []
    for low in range(5):
        if (high := goals.index(low)) != low:
            goals[low], goals[high] = goals[high], goals[low]
            mask = sum(1 << i for i in range(64) if i >> low & 1 and not i >> high & 1)
            exchanges.append((mask, (1 << high) - (1 << low)))
    return exchanges


_STEPS = max(len(_exchanges(axis)) for axis in range(3))
_EXCHANGES = [(_exchanges(axis) + [(0, 0)] * _STEPS)[:_STEPS] for axis in range(3)]


@untyped_func
def morton_order(axis_u: ti.i32) -> tuple[Value, Value]:
    """What `as_brick` needs when u is this axis, and v and w follow it in turn."""
    masks, distances = ti.Vector.zero(ti.u64, _STEPS), ti.Vector.zero(ti.u64, _STEPS)
    for axis in ti.static(range(3)):
        if axis == axis_u:
            masks = ti.Vector([ti.u64(mask) for mask, _ in ti.static(_EXCHANGES[axis])])
            distances = ti.Vector([ti.u64(step) for _, step in ti.static(_EXCHANGES[axis])])
    return masks, distances


@ti.func
def as_brick(stencil: ti.u64, masks: Value, distances: Value) -> ti.u64:
    brick = stencil
    for step in ti.static(range(_STEPS)):
        moving = (brick ^ brick >> distances[step]) & masks[step]
        brick ^= moving ^ moving << distances[step]
    return brick
