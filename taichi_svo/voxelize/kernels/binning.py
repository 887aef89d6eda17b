"""Snap triangles to the lattice, and sort their `triangle_records` into bins by counting.

A thread takes one *group* of consecutive triangles. So it needs no atomics, and a bin keeps the
order of the mesh.
"""

from taichi_svo.kernels.bits import reread, three_at
from taichi_svo.kernels.corners import Corners
from taichi_svo.kernels.morton import local_key
from taichi_svo.kernels.wide import soft_double
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, Flag, I32s, I64s, IVec3, f32, i32, ti, u1
from taichi_svo.runtime.target import atomic_block_size, block_size, target_arch
from taichi_svo.voxelize.kernels.inputs import DeviceBatch

FARTHEST_POINT = 1 << 29  # A point outside the cube is moved in to this distance.
_SCALE = 3  # `frame` holds the bits of four float64: the cube's corner, then the steps per unit.
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in a float64's low bits.


@func
def _snapped(positions: Corners, row: i32, axis: i32, frame: I64s) -> i32:
    """Return ``rint((position - corner) * scale)``, with each step rounded as float64 does."""
    steps = ti.i64(0)
    if ti.static(target_arch() in ("cpu", "cuda")):
        offset = positions.coordinate(row, axis) - ti.bit_cast(frame[axis], ti.f64)
        scaled = offset * ti.bit_cast(frame[_SCALE], ti.f64)
        limited = ti.select(scaled < FARTHEST_POINT, scaled, FARTHEST_POINT)
        limited = ti.select(limited > -FARTHEST_POINT, limited, -FARTHEST_POINT)
        steps = ti.bit_cast(limited + ti.f64(_ROUNDER), ti.i64)
    else:
        fraction_bits = ti.select(positions.are_doubles, 52, 23)
        exponent_bits = ti.select(positions.are_doubles, 11, 8)
        position = soft_double(positions.bits(row, axis), fraction_bits, exponent_bits)
        offset = position.minus(soft_double(frame[axis], 52, 11))
        steps = offset.times(soft_double(frame[_SCALE], 52, 11)).nearest_integer()
        steps = ti.min(ti.max(steps, -FARTHEST_POINT), FARTHEST_POINT)
    return ti.i32(steps)


@func
def covered_steps(a: IVec3, b: IVec3, c: IVec3) -> f32:
    """Return a triangle's largest area as seen along an axis, in square lattice steps."""
    return 0.5 * ti.abs(ti.cast(b - a, ti.f32).cross(ti.cast(c - a, ti.f32))).max()


@kernel
def snap_triangles(
    positions: Corners,
    batch: DeviceBatch,
    group_size: i32,
    frame: I64s,
    far_sides: IVec3,
    keep_outside: Flag,
    areas: F32s,
) -> None:
    """Fill in the records' points, and sum `covered_steps` for each group.

    Unless ``keep_outside``, a point outside the grid is so only by rounding, and is moved onto it.
    """
    ti.loop_config(block_dim=atomic_block_size(block_size(1)))
    for group in range((batch.count + group_size - 1) // group_size):
        reach, area = keep_outside * FARTHEST_POINT, 0.0
        for triangle in range(group * group_size, ti.min((group + 1) * group_size, batch.count)):
            start = triangle * batch.width
            for corner in range(3):
                row = positions.row(3 * triangle + corner)
                for axis in range(3):
                    steps = _snapped(positions, row, axis, frame)
                    limited = ti.min(ti.max(steps, -reach), far_sides[axis] + reach)
                    batch.records[start + 3 * corner + axis] = limited
            words = ti.Vector([reread(batch.records, start + i) for i in ti.static(range(9))])
            area += covered_steps(three_at(words, 0), three_at(words, 3), three_at(words, 6))
        areas[group] = area


@func
def may_touch(a: IVec3, b: IVec3, c: IVec3, half: i32) -> u1:
    """Return whether a triangle may meet the cube that reaches ``half`` from the origin.

    This is the separating-axis test. Its axes are exact, and its floats err far less than the
    margin of a few steps, so no overlap is lost; the rasterizer decides exactly.
    """
    normal = ti.cast(ti.cast(b - a, ti.i64).cross(ti.cast(c - a, ti.i64)), ti.f32)
    start, end, other = ti.cast(a, ti.f32), ti.cast(b, ti.f32), ti.cast(c, ti.f32)
    reach = ti.f32(half + 16)
    apart = ti.abs(normal.dot(start)) > reach * ti.abs(normal).sum()
    for _ in range(3):
        edge = end - start
        # In each axis's view, add how far the origin is inside this edge and the cube's reach.
        inside = ti.select(normal < 0, -1.0, 1.0) * start.cross(edge)
        apart |= (inside + reach * (ti.abs(edge).yzx + ti.abs(edge).zxy)).min() < 0
        start, end, other = end, other, start
    return not apart


@kernel
def sort_into_bins(
    records: I32s,
    width: i32,
    first: i32,
    count: i32,
    group_size: i32,
    shift: i32,
    first_bin: IVec3,
    last_bin: IVec3,
    margin: i32,
    axes: IVec3,
    places: I32s,
    copying: Flag,
    sorted_records: I32s,
) -> None:
    """Count triangles by bin into ``places``; run again after a scan, ``copying``, to sort them.

    ``places`` has an entry for each bin and group, by bin. A bin is ``2**shift`` lattice steps
    wide, and ``last_bin`` counts from the first. ``axes`` is 0 for an axis that is ignored, else 1.
    A triangle also goes to the bins that it misses by ``margin`` steps or less.
    """
    ti.loop_config(block_dim=atomic_block_size(block_size(1)))
    for group in range((count + group_size - 1) // group_size):
        groups = (count + group_size - 1) // group_size
        for triangle in range(group * group_size, ti.min((group + 1) * group_size, count)):
            start = (first + triangle) * width
            a, b = three_at(records, start) * axes, three_at(records, start + 3) * axes
            c = three_at(records, start + 6) * axes
            # The grid's far side falls into the last bin.
            low = ti.min(ti.max(((ti.min(a, b, c) - margin) >> shift) - first_bin, 0), last_bin)
            high = ti.min(ti.max(((ti.max(a, b, c) + margin) >> shift) - first_bin, 0), last_bin)
            at, is_alone = low, (high - low).max() == 0
            while at[2] <= high[2]:
                touches = is_alone
                if not is_alone:
                    half = 1 << (shift - 1)
                    centre = ((at + first_bin) << shift) + half
                    touches = may_touch(a - centre, b - centre, c - centre, half + margin)
                if touches:
                    narrow = at & 15  # This lets the compiler halve the work of a key.
                    entry = local_key(narrow[0], narrow[1], narrow[2]) * groups + group
                    place = reread(places, entry)
                    places[entry] = place + 1
                    for word in range(width * copying):
                        sorted_records[place * width + word] = records[start + word]
                at = _next_in_box(at, low, high)


@func
def _next_in_box(at: IVec3, low: IVec3, high: IVec3) -> IVec3:
    """Return the next cell of a box, with x fastest. After its last cell, z is beyond it."""
    x_wraps = at[0] == high[0]
    y_wraps = x_wraps & (at[1] == high[1])
    x = ti.select(x_wraps, low[0], at[0] + 1)
    y = ti.select(y_wraps, low[1], at[1] + ti.i32(x_wraps))
    return ti.Vector([x, y, at[2] + ti.i32(y_wraps)])
