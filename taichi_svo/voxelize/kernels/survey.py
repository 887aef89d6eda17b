"""What solids and clipped grids must know of the snapped triangles."""

from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, Flag, I32s, IVec3, U64s, i32, ti, u64
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import DeviceBatch

INSIDE, CUT, OUTSIDE = range(3)
_MIX = (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9)


@func
def _scrambled(value: u64) -> u64:
    mixed = (value ^ (value >> 31)) * ti.u64(_MIX[0])
    return (mixed ^ (mixed >> 29)) * ti.u64(_MIX[1])


@func
def _point_hash(point: IVec3) -> u64:
    x, y, z = ti.cast(point, ti.u64)
    return _scrambled(x * ti.u64(_MIX[0]) + y * ti.u64(_MIX[1]) + z * ti.u64(_MIX[2]))


@kernel
def measure_solid(
    batch: DeviceBatch, group_size: i32, boundaries: U64s, volumes: F32s, edges: U64s
) -> None:
    """Store each group of triangles' share of two sums over the mesh.

    ``boundaries`` add up to 0 modulo 2**64 if every edge meets its reverse, and ``volumes`` to what
    a closed mesh holds, in cubic lattice steps. ``edges`` gets a hash for each edge that runs one
    of its two ways, and 0 for the others.
    """
    ti.loop_config(block_dim=block_size(1))
    for group in range((batch.count + group_size - 1) // group_size):
        boundary, volume = ti.u64(0), 0.0
        for triangle in range(group * group_size, ti.min((group + 1) * group_size, batch.count)):
            a, b, c = batch.points(triangle)
            start, end, other = _point_hash(a), _point_hash(b), _point_hash(c)
            has_area = (start != end) & (end != other) & (other != start)
            for edge in range(3):
                hashed = _scrambled(start + ti.u64(3) * end)
                boundary += hashed - _scrambled(end + ti.u64(3) * start)
                edges[3 * triangle + edge] = ti.select(has_area & (start < end), hashed, ti.u64(0))
                start, end, other = end, other, start
            shadow = ti.cast((b - a).xy, ti.f32).cross(ti.cast((c - a).xy, ti.f32)) / 2
            volume += shadow * ti.f32(a.z + b.z + c.z) / 3
        boundaries[group], volumes[group] = boundary, volume


@kernel
def locate_triangles(batch: DeviceBatch, far_sides: IVec3, solid: Flag, places: I32s) -> None:
    """Classify each triangle as INSIDE the grid, OUTSIDE beyond one of its sides, or to be CUT.

    What lies under the grid counts for a solid, and so is CUT too.
    """
    ti.loop_config(block_dim=block_size(1024))
    for triangle in range(batch.count):
        a, b, c = batch.points(triangle)
        low, high = ti.min(a, b, c), ti.max(a, b, c)
        place = CUT
        if (low.min() >= 0) & (high <= far_sides).all():
            place = INSIDE
        elif (low > far_sides).any() | (ti.min(high.x, high.y, high.z * (1 - solid)) < 0):
            place = OUTSIDE
        places[triangle] = place
