"""The short path for a triangle whose box is at most 4 voxels wide, as most of a scan's are.

The whole box is one stencil, with (u, v, w) = (x, y, z) counted from the box's corner, so nothing
is walked. The tests are those of `kernels.overlap`, and as exact. A box of 2 is shorter still to
test, by `orthants`.

The box may reach into 8 bricks. Within it no two voxels have the same coordinates modulo 4, so one
*wrapped* mask holds them all, each at the bit that it has in its own brick:

    x            2  3 | 4  5       the box starts 2 voxels into a brick
    x modulo 4   2  3 | 0  1       so the bits with x < 2 belong to the next brick
"""

from taichi_svo.kernels.bits import has_bit, lowest_wide_bit
from taichi_svo.kernels.morton import next_along, spread
from taichi_svo.kernels.overlap import area_normal, edge_tests, edges_of, plane_terms
from taichi_svo.runtime.decorators import func, kernel, while_translating
from taichi_svo.runtime.language import I32s, IVec3, LVec3, i32, ti, u1, u64
from taichi_svo.runtime.target import atomic_block_size, block_size
from taichi_svo.voxelize.kernels.inputs import Region
from taichi_svo.voxelize.kernels.orthants import WIDEST_SHIFT, missed_orthants
from taichi_svo.voxelize.kernels.rasterize import BrickTarget
from taichi_svo.voxelize.kernels.stencils import (
    U_STRIDE,
    V_STRIDE,
    W_STRIDE,
    box_stencil,
    half_planes,
)
from taichi_svo.voxelize.kernels.stores import SparseStore, Store
from taichi_svo.voxelize.kernels.tiles import Batch, Triangle

SAVED_WITH, BORROWS_FIELDS = SparseStore, True  # Those of `surface` are always loaded too.
SMALL_WIDTH = 4
# From the lowest hex digit up, these are the x bits of a brick's bit for x = 0, 1, 2, 3, twice.
_X_BITS = 0x9810_9810


@kernel
def mark_small(region: Region, others: I32s, store: Store) -> None:
    """Set the voxels of the small triangles, and list the rest in ``others``."""
    rasterize_small_ones(region, store, others)


@func
def rasterize_small_ones(batch: Batch, target: BrickTarget, others: I32s) -> None:
    """Rasterize the small triangles. ``others`` gets the number of the rest, and their indices."""
    others[0] = 0
    ti.loop_config(block_dim=atomic_block_size(block_size(512)))
    for index in range(batch.count):
        triangle = batch.triangle(index)
        if (triangle.high - triangle.low).min() >= 0:
            if triangle.whole_box.max() <= SMALL_WIDTH:
                mask = ti.u64(0)
                if _fits_orthants(triangle):
                    mask = _wrapped_orthants(triangle)
                else:
                    mask = _wrapped_mask(triangle)
                _hand_over(triangle, mask, target)
            else:
                others[1 + ti.atomic_add(others[0], 1)] = index


@func
def _fits_orthants(triangle: Triangle) -> u1:
    is_whole = (triangle.high - triangle.low + 1 == triangle.whole_box).all()
    return is_whole & (triangle.whole_box.max() <= 2) & (triangle.shift <= WIDEST_SHIFT)


@func
def _wrapped_orthants(triangle: Triangle) -> u64:
    upper = _layers_at(triangle.low + 1)
    box = _layers_at(triangle.low) | _layers_at(triangle.high)
    mask = box[0] & box[1] & box[2]
    if triangle.whole_box.sum() > 4:  # A single row of voxels needs no test.
        centre = ti.cast((triangle.low + 1) << triangle.shift, ti.i64)
        mask &= ~missed_orthants(
            triangle.a - centre, triangle.b - centre, triangle.c - centre, upper
        )
    return ti.u64(mask)


@func
def _layers_at(voxel: IVec3) -> LVec3:
    """Return, for each axis, the bits of a brick that share this voxel's coordinate, modulo 4."""
    first = ti.Vector([ti.i64(_first_layer(axis)) for axis in ti.static(range(3))])
    x_bits = (voxel & 1) | ((voxel & 2) << 2)
    return first << ti.cast(x_bits << ti.Vector([0, 1, 2]), ti.i64)


@func
def _wrapped_mask(triangle: Triangle) -> u64:
    stencil = box_stencil(triangle.high - triangle.low)
    normal, top, span = ti.Vector.zero(ti.i64, 3), ti.i64(0), ti.i64(0)  # These pass every voxel.

    # 1. Test the edges. A triangle within one row of voxels meets all of its box, and needs none.
    if ti.cast(triangle.whole_box > 1, ti.i32).sum() > 1:
        shift, corner = ti.i64(triangle.shift), triangle.low << triangle.shift
        x = ti.cast(triangle.coordinate(0) - corner[0], ti.i64)
        y = ti.cast(triangle.coordinate(1) - corner[1], ti.i64)
        z = ti.cast(triangle.coordinate(2) - corner[2], ti.i64)
        normal = area_normal(edges_of(x), edges_of(y), edges_of(z))
        xy, yz = edge_tests(x, y, normal[2], shift), edge_tests(y, z, normal[0], shift)
        zx = edge_tests(z, x, normal[1], shift)
        stencil &= half_planes(xy.constant, xy.per_i, xy.per_j, U_STRIDE, V_STRIDE)
        stencil &= half_planes(yz.constant, yz.per_i, yz.per_j, V_STRIDE, W_STRIDE)
        stencil &= half_planes(zx.constant, zx.per_j, zx.per_i, U_STRIDE, W_STRIDE)
        top, span = plane_terms(normal, ti.Vector([x[0], y[0], z[0]]), shift)

    # 2. Test the plane, for the few voxels that are left.
    mask, x_bits = ti.u64(0), ti.u32(_X_BITS) >> ti.cast(4 * (triangle.low & 3), ti.u32)
    while stencil != 0:
        place = lowest_wide_bit(stencil)
        stencil &= stencil - ti.u64(1)
        voxel = ti.Vector([place >> 4, (place >> 2) & 3, place & 3])
        term = top - normal[0] * voxel[0] - normal[1] * voxel[1] - normal[2] * voxel[2]
        bits = (x_bits >> ti.cast(4 * voxel, ti.u32)) & 15
        mask |= ti.u64((term | (span - term)) >= 0) << ti.u64(
            bits[0] | (bits[1] << 1) | (bits[2] << 2)
        )
    return mask


@while_translating
def _first_layer(axis: int) -> int:
    """Return the bits of a brick whose coordinate along this axis is 0."""
    return sum(1 << bit for bit in range(64) if not bit & (0b1001 << axis))


@func
def _layers_before(axis: int, offset: i32) -> u64:
    """Return the bits of a brick whose coordinate along this axis is less than ``offset``."""
    copies = ti.u64(offset > 0) | (ti.u64(offset > 1) << (1 << axis))
    return ti.u64(_first_layer(axis)) * (copies | (ti.u64(offset > 2) << (8 << axis)))


@func
def _hand_over(triangle: Triangle, wrapped: u64, target: BrickTarget) -> None:
    """Split a wrapped mask into its bricks, and give each to the target."""
    low = triangle.low
    in_next = ti.Vector([_layers_before(axis, low[axis] & 3) for axis in ti.static(range(3))])
    keys = ti.Vector([spread(low[axis] >> 2) << axis for axis in ti.static(range(3))])
    rest = wrapped
    while rest != 0:
        bit, mask, brick = lowest_wide_bit(rest), rest, 0
        for axis in ti.static(range(3)):
            is_next = has_bit(in_next[axis], bit)
            mask &= ti.select(is_next, in_next[axis], ~in_next[axis])
            brick |= ti.select(is_next, next_along(axis, keys[axis]), keys[axis])
        target.add(triangle.index, brick, mask)
        rest ^= mask
