"""Test all 64 voxels of a brick at once, without a branch.

A *stencil* is a brick's mask in a triangle's own axes, with voxel (u, v, w) at bit
``16 u + 4 v + w``. So a u64 is also four *lanes* of 16 bits, one for each u:

    bit  63 ... 48   47 ... 32   31 ... 16   15 14 13 12   11 ... 8   7 ... 4   3 2 1 0
         u = 3       u = 2       u = 1       u = 0: v = 3  v = 2      v = 1     v = 0, w = 3 ... 0

For example, the voxels with v - w >= 2 are (v, w) = (2, 0), (3, 0) and (3, 1) in every lane, so
``half_planes([-2], [1], [-1], V_STRIDE, W_STRIDE)`` is 0x3100_3100_3100_3100.
"""

from typing import Any

from taichi_svo.runtime.decorators import func, record, while_translating
from taichi_svo.runtime.language import Vector, i32, ti, u64

U_STRIDE, V_STRIDE, W_STRIDE = 16, 4, 1  # from a voxel's bit to that of the next along each axis
EVERY_LANE = 0x0001_0001_0001_0001  # A product with it copies 16 bits into all lanes.

_BOTH_HALVES = 1 + (1 << 32)
_TOP_BITS = _BOTH_HALVES << 31
_DECIDED = 1 << 29  # A term beyond this keeps its sign across a brick.


@while_translating
def _along_third_axis(stride_a: int, stride_b: int) -> int:
    """Return a factor that repeats a 4 x 4 pattern along the axis that is neither a nor b."""
    stride = U_STRIDE + V_STRIDE + W_STRIDE - stride_a - stride_b
    return sum(1 << (stride * step) for step in range(4))


@func
def half_planes(terms: Vector, per_a: Vector, per_b: Vector, stride_a: int, stride_b: int) -> u64:
    """Return the voxels where no ``terms + per_a * a + per_b * b`` is negative; a precedes b.

    The 16 sums of an edge are formed two at a time, one in each half of a word. Each has 2**31
    added, so its top bit says whether it is at least zero:

        bit 63                     bit 31
        [ 2**31 + sum(a + 2, b) ]  [ 2**31 + sum(a, b) ]

    Bounds: the slopes are edges, within 2**25, so they move a sum by less than 2**28. With a term
    clamped to 2**29, neither half can carry into the other.
    """
    ti.static_assert(stride_a > stride_b)
    both, tops = ti.u64(_BOTH_HALVES), ti.u64(_TOP_BITS)
    biased = ti.cast(ti.min(ti.max(terms, -_DECIDED), _DECIDED) + ti.i64(1 << 31), ti.u64)
    pairs = biased * both + (ti.cast(2 * per_a, ti.u64) << 32)
    step_a, step_b = ti.cast(per_a, ti.u64) * both, ti.cast(per_b, ti.u64) * both
    passed = ti.u64(0)
    for b in ti.static(range(4)):
        even, odd = tops, tops  # for a = 0 and 2, and for a = 1 and 3
        for edge in ti.static(range(terms.n)):
            even, odd = even & pairs[edge], odd & (pairs[edge] + step_a[edge])
        passed |= (even >> (31 - stride_b * b)) | (odd >> (31 - stride_b * b - stride_a))
        pairs += step_b
    # The answers for a = 2 and 3 stand 32 bits up. If a is u, that is their place already.
    if ti.static(stride_a != U_STRIDE):
        passed |= passed >> (32 - 2 * stride_a)
        passed &= ti.u64((1 << (4 * stride_a)) - 1)
    return passed * ti.u64(_along_third_axis(stride_a, stride_b))


@func
def lanes_between(first: i32, last: i32) -> u64:
    """Return the lowest bit of each lane from first to last. The range must meet [0, 3]."""
    before, after = ti.u64(U_STRIDE * ti.max(first, 0)), ti.u64(U_STRIDE * ti.max(3 - last, 0))
    return (ti.u64(EVERY_LANE) << before) & (ti.u64(EVERY_LANE) >> after)


@func
def box_stencil(last: Vector) -> u64:
    """Return the stencil of the voxels from (0, 0, 0) to ``last``."""
    lane = (0x1111 >> (V_STRIDE * (3 - last[1]))) * ((2 << last[2]) - 1)
    return ti.u64(lane) * lanes_between(0, last[0])


@func
def stencil_at(words: Vector, layer: i32) -> u64:
    """Cut the four layers from ``layer`` on out of the result of `layers.Plane.words`."""
    cut = (words >> ti.u64(layer)) & ti.u64(0b1111 * EVERY_LANE)
    return cut[0] | (cut[1] << V_STRIDE) | (cut[2] << (2 * V_STRIDE)) | (cut[3] << (3 * V_STRIDE))


def _exchanges(axis_u: int) -> list[tuple[int, int]]:
    """Return the (mask, distance) of each step that takes a stencil toward Morton order.

    A voxel's index has the bits u1 u0 v1 v0 w1 w0 in a stencil, and z1 y1 x1 z0 y0 x0 in a brick.
    Each step exchanges two bits of the index: the voxels in ``mask``, which have only the lower of
    the two, trade places with those ``distance`` further up, which have only the higher.
    """
    goals = [(axis_u + turn) % 3 + 3 * upper for turn in (2, 1, 0) for upper in (0, 1)]
    exchanges = []
    for low in range(5):
        if (high := goals.index(low)) != low:
            goals[low], goals[high] = goals[high], goals[low]
            mask = sum(1 << i for i in range(64) if (i >> low) & 1 and not (i >> high) & 1)
            exchanges.append((mask, (1 << high) - (1 << low)))
    return exchanges


# Steps that do nothing pad the lists, so that the three orders take the same instructions.
_STEPS = max(len(_exchanges(axis)) for axis in range(3))
_EXCHANGES = [(_exchanges(axis) + [(0, 0)] * _STEPS)[:_STEPS] for axis in range(3)]


@record
class Reordering:
    """The `_exchanges` for one choice of axes."""

    masks: Any
    distances: Any

    @func
    def as_brick(self, stencil: u64) -> u64:
        brick = stencil
        for step in ti.static(range(_STEPS)):
            differing = (brick ^ (brick >> self.distances[step])) & self.masks[step]
            brick ^= differing ^ (differing << self.distances[step])
        return brick


@func
def reordering_for(axis_u: i32) -> Reordering:
    """Return the reordering for stencils whose u is this axis, with v and w following in turn."""
    masks, distances = ti.Vector.zero(ti.u64, _STEPS), ti.Vector.zero(ti.u64, _STEPS)
    for axis in ti.static(range(3)):
        if axis == axis_u:
            masks = ti.Vector([ti.u64(mask) for mask, _ in ti.static(_EXCHANGES[axis])])
            distances = ti.Vector([ti.u64(step) for _, step in ti.static(_EXCHANGES[axis])])
    return Reordering(masks, distances)
