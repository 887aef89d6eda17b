"""The exact triangle-voxel test, after Schwarz and Seidel, *Fast Parallel Surface and Solid
Voxelization on GPUs*, 2010.

A triangle is given as three i64 vectors x, y and z, each holding one lattice coordinate of all
three corners, relative to the low corner of some voxel nearby. A voxel is ``2**shift`` lattice
steps wide. Every term is divided by that width, with rounding that keeps each comparison exact.
"""

from taichi_svo.grid import LATTICE_BITS
from taichi_svo.kernels.decorators import public_func, untyped_func
from taichi_svo.kernels.runtime import Value, ivec3, lvec3, ti

# Across 512 voxels, the plane term of a triangle up to 2**25 steps wide changes by less than this.
FAR = 3e18


@ti.func
def edges_of(corners: Value) -> lvec3:
    return ti.Vector([corners[1], corners[2], corners[0]]) - corners


@ti.func
def area_normal(dx: Value, dy: Value, dz: Value) -> lvec3:
    """The cross product of the first two edges."""
    return ti.Vector(
        [
            dy[0] * dz[1] - dz[0] * dy[1],
            dz[0] * dx[1] - dx[0] * dz[1],
            dx[0] * dy[1] - dy[0] * dx[1],
        ]
    )


@untyped_func
def edge_terms(
    u: Value, v: Value, du: Value, dv: Value, facing: Value, shift: Value
) -> tuple[lvec3, lvec3, lvec3]:
    """(a, b, c): pixel (i, j) meets the projected triangle if a i + b j + c has no negative."""
    sign = facing >> 63 | 1
    a = -sign * dv
    b = sign * du
    return a, b, ti.max(a, 0) + ti.max(b, 0) + (-a * u - b * v >> shift)


@untyped_func
def plane_offset(normal: Value, point: Value, shift: Value) -> tuple[ti.i64, ti.i64]:
    """floor(normal . point / 2**shift), and 1 if that left a remainder.

    The product can take 76 bits, so it is formed in two limbs. The high limb may wrap, which
    leaves the sum exact whenever the true value is small. A float estimate tells when it is not;
    then the plane is too far away to matter and the result saturates.
    """
    fraction = (ti.i64(1) << shift) - 1
    high = ti.cast(normal >> shift, ti.u64) * ti.cast(point, ti.u64)
    low = (normal & fraction) * point
    rough = ti.cast(normal, ti.f32) * ti.cast(point, ti.f32)
    remainder = low[0] + low[1] + low[2]
    offset = ti.i64(high[0] + high[1] + high[2]) + (remainder >> shift)
    estimate = (rough[0] + rough[1] + rough[2]) / ti.f32(fraction + 1)
    if ti.abs(estimate) > FAR:
        offset = ti.i64(ti.select(estimate > 0, FAR, -FAR))
    return offset, ti.min(remainder & fraction, 1)


@untyped_func
def plane_terms(normal: Value, point: Value, shift: Value) -> tuple[ti.i64, ti.i64]:
    """(top, span): voxel k meets the plane if 0 <= top - normal . k <= span."""
    offset, inexact = plane_offset(normal, point, shift)
    below = ti.min(normal, 0)
    size = ti.abs(normal)
    return offset - below[0] - below[1] - below[2], size[0] + size[1] + size[2] - inexact


@untyped_func
def voxel_range(a: Value, b: Value, c: Value, shift: Value, last: Value) -> tuple[ivec3, ivec3]:
    """floor(min) and floor(max) of three corners; the cube's far side counts as the last layer."""
    lowest = ti.min(a, b, c)
    return (lowest - (lowest == (last + 1) << shift)) >> shift, ti.max(a, b, c) >> shift


@public_func
def triangle_overlaps_voxel(a: ivec3, b: ivec3, c: ivec3, voxel: ivec3, depth: ti.i32) -> ti.u1:
    """Whether a triangle sets a voxel of a grid ``2**depth`` wide, by the exact voxel rule.

    The corners are lattice points: integers from 0 to ``2**24`` across the grid's cube.
    """
    shift, cell = LATTICE_BITS - depth, ti.cast(voxel, ti.i32)
    points = ti.static((ti.cast(a, ti.i32), ti.cast(b, ti.i32), ti.cast(c, ti.i32)))
    low, high = voxel_range(*points, shift, (1 << depth) - 1)
    boxed = (cell - low) | (high - cell)
    corner = cell << shift
    x = ti.cast(ti.Vector([a[0], b[0], c[0]]) - corner[0], ti.i64)
    y = ti.cast(ti.Vector([a[1], b[1], c[1]]) - corner[1], ti.i64)
    z = ti.cast(ti.Vector([a[2], b[2], c[2]]) - corner[2], ti.i64)
    dx, dy, dz = edges_of(x), edges_of(y), edges_of(z)
    normal = area_normal(dx, dy, dz)
    wide_shift = ti.i64(shift)
    _, _, xy = edge_terms(x, y, dx, dy, normal[2], wide_shift)
    _, _, yz = edge_terms(y, z, dy, dz, normal[0], wide_shift)
    _, _, zx = edge_terms(z, x, dz, dx, normal[1], wide_shift)
    top, span = plane_terms(normal, ti.Vector([x[0], y[0], z[0]]), wide_shift)
    signs = xy | yz | zx | boxed
    return (signs[0] | signs[1] | signs[2] | top | (span - top)) >= 0
