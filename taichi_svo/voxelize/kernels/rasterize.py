r"""Find the voxels of a triangle a brick at a time, at a cost that follows its area.

The test is the exact one of `kernels.overlap`: the triangle's box, its plane, and its three edges
as seen along each axis. The axes are renamed (u, v, w) so that the triangle faces w most. Seen
along w it then covers *shafts* of 4 x 4 columns, and in each its plane meets only a few layers:

        seen along w                     one shaft, seen along v
    v   +----+----+                  w   +----+
    ^   |  /\|    |                  ^   |  ##|  a brick
    |   +-/--\----+                  |   +-##-+
    |   |/___|\   |                  |   |##  |  a brick
        +----+----+                      +----+
        -> u                             -> u

The phases of `rasterize`:

1. Rename the axes, and set up the plane and the edge tests.
2. For each row of shafts, trim the row to those that the edges allow.
3. For each shaft, find the voxels that lie in the box and meet the plane (`layers`).
4. Cut those into bricks, and clear the voxels that lie outside an edge (`stencils`).
5. Put the bits of each brick into Morton order, and hand it to the target.

Example, in voxels: the corners (0.5, 0.5, 0.5), (5, 0.5, 0.5) and (0.5, 2.5, 0.5) face z, so
(u, v, w) is (x, y, z). The box ends at the voxel (5, 2, 0), and covers two shafts. In the first,
phase 3 leaves the 4 x 3 voxels of layer 0, and in phase 4 the long edge clears (2, 2) and (3, 2).
In the second, 2 x 3 voxels become (4, 0) and (5, 0).

Bounds: the region is at most 512 voxels wide. Along each axis, an edge spans at most 2**25 lattice
steps, and a corner lies at most that far from the region.
"""

from typing import Protocol

from taichi_svo.kernels.bits import lowest_bit, none_negative
from taichi_svo.kernels.morton import next_along, spread
from taichi_svo.kernels.overlap import EdgeTests, area_normal, edge_tests, edges_of
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import IVec3, LVec3, Vector, i32, i64, ti, u32, u64
from taichi_svo.voxelize.kernels.layers import plane_through
from taichi_svo.voxelize.kernels.stencils import (
    U_STRIDE,
    V_STRIDE,
    W_STRIDE,
    half_planes,
    lanes_between,
    reordering_for,
    stencil_at,
)
from taichi_svo.voxelize.kernels.tiles import Tile, Triangle, row_span

U, V, W = 0, 1, 2  # the components of a vector in the renamed axes
_NARROW = 2  # A row of up to this many shafts is cheaper to test whole than to trim.


class BrickTarget(Protocol):
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        """Take some voxels of a triangle. Bit i has the key ``64 * brick + i`` in the region."""


@record
class _Frame:
    """A triangle in the renamed axes, measured from the corner of the first brick of its box."""

    axes: IVec3  # which of x, y and z the axes u, v and w are
    u: LVec3  # one coordinate of all three corners, in lattice steps
    v: LVec3
    w: LVec3
    normal: LVec3  # never zero
    first: IVec3  # the box, in voxels
    last: IVec3
    first_brick: IVec3  # where that corner lies in the region, in bricks

    @func
    def key_bits(self, axis: int, bricks: i32) -> i32:
        """Return what one axis adds to the key of a brick that is this many bricks along it."""
        return spread(self.first_brick[axis] + bricks) << self.axes[axis]


@func
def _half_plane(term: i64, per_a: i64, per_b: i64, stride_a: int, stride_b: int) -> u64:
    return half_planes(
        ti.Vector([term]), ti.Vector([per_a]), ti.Vector([per_b]), stride_a, stride_b
    )


@record
class _Edges:
    """The edge tests as seen along w, u and v."""

    uv: EdgeTests
    vw: EdgeTests
    wu: EdgeTests

    @func
    def inside(self, edge: i32, u: i32, v: i32, w: i32) -> u64:
        """Return the stencil of the brick at (u, v, w), for one edge in all three views."""
        per_u, per_v = self.uv.per_i[edge], self.uv.per_j[edge]
        term = per_u * u + per_v * v + self.uv.constant[edge]
        stencil = _half_plane(term, per_u, per_v, U_STRIDE, V_STRIDE)
        per_v, per_w = self.vw.per_i[edge], self.vw.per_j[edge]
        term = per_v * v + per_w * w + self.vw.constant[edge]
        stencil &= _half_plane(term, per_v, per_w, V_STRIDE, W_STRIDE)
        per_w, per_u = self.wu.per_i[edge], self.wu.per_j[edge]
        term = per_w * w + per_u * u + self.wu.constant[edge]
        return stencil & _half_plane(term, per_u, per_w, U_STRIDE, W_STRIDE)


@func
def rasterize(triangle: Triangle, tile: Tile, target: BrickTarget) -> None:
    """Give the target each brick in which the triangle sets voxels, within one tile of its box."""
    # 1. Set up.
    frame, shift = _frame_of(triangle), ti.i64(triangle.shift)
    edges = _Edges(
        edge_tests(frame.u, frame.v, frame.normal[W], shift),
        edge_tests(frame.v, frame.w, frame.normal[U], shift),
        edge_tests(frame.w, frame.u, frame.normal[V], shift),
    )
    plane = plane_through(ti.Vector([frame.u[0], frame.v[0], frame.w[0]]), frame.normal, shift)
    reordering = reordering_for(frame.axes[U])
    # These are what an edge's test gains from a shaft's first column to its innermost one, and
    # what it loses from there to the shaft's outermost corner.
    per_u, per_v = edges.uv.per_i, edges.uv.per_j
    to_innermost = 3 * (ti.max(per_u, 0) + ti.max(per_v, 0))
    across_shaft = 4 * (ti.abs(per_u) + ti.abs(per_v))

    shafts = tile.width >> 2
    left, bottom = tile.column * shafts, tile.row * shafts
    right = ti.min(frame.last[U] >> 2, left + shafts - 1)
    top = ti.min(frame.last[V] >> 2, bottom + shafts - 1)
    for row in range(bottom, top + 1):
        # 2. Trim the row.
        v = 4 * row
        row_terms = per_v * v + edges.uv.constant + to_innermost
        from_shaft, to_shaft = left, right
        if right - left >= _NARROW:
            from_shaft, to_shaft = row_span(4 * per_u, row_terms, left, right)
        words_in_box = _all_ones_between(frame.first[V] - v, frame.last[V] - v)
        key_u, key_v = frame.key_bits(U, from_shaft), frame.key_bits(V, row)

        for shaft in range(from_shaft, to_shaft + 1):
            # 3. Find the plane's voxels in the box.
            u = 4 * shaft
            innermost = per_u * u + row_terms
            stack = plane.stack_at(u, v)
            from_layer = ti.max(frame.first[W] - stack.base, 0)
            to_layer = ti.min(frame.last[W] - stack.base, 15)
            if none_negative(innermost | (to_layer - from_layer)):
                layers_in_box = ti.u64((2 << to_layer) - (1 << from_layer))
                lanes_in_box = lanes_between(frame.first[U] - u, frame.last[U] - u)
                words = plane.words(stack) & words_in_box & (layers_in_box * lanes_in_box)
                # Where a whole shaft lies inside an edge, so does all of the plane above it. Each
                # voxel here holds such a point, which is on the edge's inner side in every view.
                # So that edge needs no test, and most shafts of a large triangle need none.
                crossing_edges = _as_bits(innermost < across_shaft)

                layers = _layers_in_use(words)
                while layers != 0:
                    # 4. Cut out the lowest brick, and apply the edges.
                    layer = lowest_bit(layers) & -4
                    layers &= ti.u32(-16 << layer)
                    stencil, w = stencil_at(words, layer), stack.base + layer
                    untested = crossing_edges
                    while untested != 0:
                        stencil &= edges.inside(lowest_bit(untested), u, v, w)
                        untested &= untested - 1
                    # 5. Hand it over.
                    if stencil != 0:
                        brick = key_u | key_v | frame.key_bits(W, w >> 2)
                        target.add(triangle.index, brick, reordering.as_brick(stencil))
            key_u = next_along(frame.axes[U], key_u)


@func
def _frame_of(triangle: Triangle) -> _Frame:
    corner = triangle.low & -4
    start = ti.cast(corner, ti.i64) << ti.i64(triangle.shift)
    u = triangle.coordinate(0) - start[0]
    v = triangle.coordinate(1) - start[1]
    w = triangle.coordinate(2) - start[2]
    normal = _some_normal(edges_of(u), edges_of(v), edges_of(w))
    axes, first, last, brick = ti.Vector([0, 1, 2]), triangle.low, triangle.high, corner >> 2
    first, last = first - corner, last - corner
    # Turning (u, v, w) into (v, w, u) keeps the handedness, and so the normal's sign.
    while ti.abs(normal[W]) < ti.max(ti.abs(normal[U]), ti.abs(normal[V])):
        u, v, w = v, w, u
        axes, normal = axes.yzx, normal.yzx
        first, last, brick = first.yzx, last.yzx, brick.yzx
    return _Frame(axes, u, v, w, normal, first, last, brick)


@func
def _some_normal(dx: LVec3, dy: LVec3, dz: LVec3) -> LVec3:
    """Return the normal, or for a triangle without area that of some plane through it.

    Any will do: a voxel that meets a segment meets every plane through it. The segment's edges run
    both ways, so the edge tests alone reject every other voxel.
    """
    normal = area_normal(dx, dy, dz)
    if (normal[0] | normal[1] | normal[2]) == 0:
        normal[0] = 1  # This serves for a point, and for a segment along z.
        for edge in ti.static(range(2)):
            if (dx[edge] | dy[edge]) != 0:
                normal[0], normal[1] = dy[edge], -dx[edge]
    return normal


@func
def _all_ones_between(first: i32, last: i32) -> Vector:
    """Return four words, of which those with an index from first to last have every bit set."""
    index = ti.Vector([0, 1, 2, 3])
    outside = ((index - first) | (last - index)) >> 31
    return ti.cast(~outside, ti.u64)


@func
def _as_bits(flags: Vector) -> u32:
    bits = ti.cast(flags, ti.u32)
    return bits[0] | (bits[1] << 1) | (bits[2] << 2)


@func
def _layers_in_use(words: Vector) -> u32:
    """Return the union of all 16 lanes of four words."""
    lanes = words[0] | words[1] | words[2] | words[3]
    lanes |= lanes >> (2 * U_STRIDE)
    return ti.u32(lanes | (lanes >> U_STRIDE)) & 0xFFFF
