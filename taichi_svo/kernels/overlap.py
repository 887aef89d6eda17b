"""The exact triangle-voxel test, after Schwarz and Seidel, *Fast Parallel Surface and Solid
Voxelization on GPUs*, 2010.

The *voxel rule*: a triangle sets each voxel that it touches, even at a single point of the voxel's
boundary, if the voxel lies in its *box*. That runs from floor(min) to floor(max) of the corners.

A triangle touches a voxel of its box if its plane does, and if seen along each axis the voxel's
square reaches the inner side of all three edges. Each of those tests is linear in the voxel's
coordinates, and this module finds the terms.

A triangle is given as three i64 vectors x, y and z, each holding one lattice coordinate of all
three corners, relative to the low corner of some voxel nearby. A voxel is ``2**shift`` lattice
steps wide. Every term is divided by that width, with rounding that keeps each comparison exact.

Bounds: coordinates and edges are within 2**25 steps, so normals and edge terms stay within 2**52.
"""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.kernels.bits import none_negative
from taichi_svo.runtime.decorators import func, public_func, record
from taichi_svo.runtime.language import IVec3, LVec3, Vector, i32, i64, ti, u1

# Across 512 voxels, the plane term of a triangle up to 2**25 steps wide changes by less than this.
FAR = 3e18


@record
class EdgeTests:
    """The three edges, as seen along one axis. Each vector has an entry for each edge.

    The square (i, j) reaches an edge's inner side if ``per_i * i + per_j * j + constant >= 0``.
    """

    per_i: LVec3
    per_j: LVec3
    constant: LVec3


@func
def edges_of(corners: Vector) -> LVec3:
    """Return one coordinate of the three edge vectors. Edge e runs from corner e to the next."""
    return ti.Vector([corners[1], corners[2], corners[0]]) - corners


@func
def area_normal(dx: Vector, dy: Vector, dz: Vector) -> LVec3:
    """Return the cross product of the first two edges."""
    return ti.Vector(
        [
            dy[0] * dz[1] - dz[0] * dy[1],
            dz[0] * dx[1] - dx[0] * dz[1],
            dx[0] * dy[1] - dy[0] * dx[1],
        ]
    )


@func
def edge_tests(i: Vector, j: Vector, facing: i64, shift: i64) -> EdgeTests:
    """Return the tests for corners at (i, j). ``facing`` is the normal along the line of sight."""
    sign = (facing >> 63) | 1
    per_i, per_j = -sign * edges_of(j), sign * edges_of(i)  # the inward normal of each edge
    # The first two terms move the test from a square's low corner to its innermost one.
    constant = ti.max(per_i, 0) + ti.max(per_j, 0) + ((-per_i * i - per_j * j) >> shift)
    return EdgeTests(per_i, per_j, constant)


@func
def plane_offset(normal: Vector, point: Vector, shift: i64) -> tuple[i64, i64]:
    """Return floor(normal . point / 2**shift), and 1 if that left a remainder.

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


@func
def plane_terms(normal: Vector, point: Vector, shift: i64) -> tuple[i64, i64]:
    """Return (top, span), such that voxel k meets the plane if 0 <= top - normal . k <= span."""
    offset, inexact = plane_offset(normal, point, shift)
    below = ti.min(normal, 0)
    size = ti.abs(normal)
    return offset - below[0] - below[1] - below[2], size[0] + size[1] + size[2] - inexact


@func
def voxel_range(a: Vector, b: Vector, c: Vector, shift: i32, last: Vector) -> tuple[IVec3, IVec3]:
    """Return floor(min) and floor(max) of the corners. The cube's far side is in the last layer."""
    lowest = ti.min(a, b, c)
    on_far_side = lowest == ((last + 1) << shift)
    return (lowest - on_far_side) >> shift, ti.max(a, b, c) >> shift


@public_func
def triangle_overlaps_voxel(a: IVec3, b: IVec3, c: IVec3, voxel: IVec3, depth: i32) -> u1:
    """Return whether a triangle sets ``voxel`` in a grid ``2**depth`` wide, by the exact rule.

    The corners ``a``, ``b`` and ``c`` are integers from 0 to ``2**24`` across the grid's cube.
    """
    shift, cell = LATTICE_BITS - depth, ti.cast(voxel, ti.i32)
    low, high = voxel_range(
        ti.cast(a, ti.i32), ti.cast(b, ti.i32), ti.cast(c, ti.i32), shift, (1 << depth) - 1
    )
    corner = cell << shift
    x = ti.cast(ti.Vector([a[0], b[0], c[0]]) - corner[0], ti.i64)
    y = ti.cast(ti.Vector([a[1], b[1], c[1]]) - corner[1], ti.i64)
    z = ti.cast(ti.Vector([a[2], b[2], c[2]]) - corner[2], ti.i64)
    normal = area_normal(edges_of(x), edges_of(y), edges_of(z))
    # The voxel is now (0, 0, 0), so each test is its constant. A failure sets the sign bit.
    signs = edge_tests(x, y, normal[2], shift).constant | (cell - low) | (high - cell)
    signs |= edge_tests(y, z, normal[0], shift).constant
    signs |= edge_tests(z, x, normal[1], shift).constant
    top, span = plane_terms(normal, ti.Vector([x[0], y[0], z[0]]), shift)
    return none_negative(signs | top | (span - top)) != 0
