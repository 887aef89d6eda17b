"""Find the voxels that a plane meets in 4 x 4 columns at once, without dividing.

The axes are (u, v, w), and the plane faces w most: ``nw >= |nu|, |nv|`` and ``nw > 0``. By
`overlap.plane_terms`, it meets the voxel (u, v, w) if ``0 <= height - nw * w <= span``, where
``height = top - nu * u - nv * v``. So in each column it meets one run of layers:

    floor((height - span - 1) / nw)  <  w  <=  floor(height / nw)

A height is kept as a `Height`: whole layers and a rest. Adding two of those takes a comparison
where dividing anew would be slow, and is as exact.

Example: the plane w = 0.5 + u / 2, with nu = -1, nv = 0, nw = 2, top = 2 and span = 3, meets the
layers 0 to 1, 0 to 1, 1 to 2 and 1 to 2 in the columns u = 0, 1, 2 and 3. A run is the difference
of two single bits, one past its end and one at its start:

    u            3        2        1        0
    past the end 0b1000   0b1000   0b0100   0b0100
    the start    0b0010   0b0010   0b0001   0b0001
    difference   0b0110   0b0110   0b0011   0b0011

Bounds: a run has at most 4 layers, and moves by at most 3 along u and 3 along v. The lowest may lie
3 layers into a brick. That makes 13 layers and one bit past them, which fit a lane of 16.
"""

from taichi_svo.kernels.overlap import plane_terms
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import Vector, f32, i32, i64, ti
from taichi_svo.voxelize.kernels.stencils import U_STRIDE

_FAR_LAYER = 2048.0  # well outside any region, and near enough for a float to be off by under 1


@record
class Height:
    """``layers * nw + rest``, with ``0 <= rest < nw``."""

    layers: i32
    rest: i64


@record
class Slope:
    """How a height changes over 0, 1, 2 and 3 columns along one axis. Both are 4-vectors."""

    layers: Vector
    carry_from: Vector  # a height whose rest is at least this gains one more layer

    @func
    def fall(self) -> i32:
        """The lowest of the layers: zero or negative."""
        return ti.min(self.layers[3], 0)


@record
class Stack:
    """The voxels of a plane in 4 x 4 columns, over the 16 layers from ``base`` on."""

    base: i32  # a multiple of 4, so that bricks start at bits 0, 4, 8 and 12 of a lane
    upper: Height  # of the last layer in the first column
    lower: Height  # of the layer under the first in that column


@record
class Plane:
    normal: Vector
    top: i64
    per_layer: f32  # 1 / nw
    thickness: Height  # span + 1
    along_u: Slope
    along_v: Slope
    lane_bits: Vector  # for each u, a bit in its lane: as far up as the plane rises by that column

    @func
    def stack_at(self, u: i32, v: i32) -> Stack:
        """Where the plane lies in the columns from (u, v) on."""
        nu, nv, nw = self.normal
        upper = _divided(self.top - nv * v - nu * u, nw, self.per_layer)
        borrow = ti.i32(upper.rest < self.thickness.rest)
        lower_layer = upper.layers - self.thickness.layers - borrow
        lower_rest = upper.rest - self.thickness.rest + nw * borrow
        base = (lower_layer + 1 + self.along_u.fall() + self.along_v.fall()) & -4
        return Stack(base, upper, Height(lower_layer, lower_rest))

    @func
    def rows(self, stack: Stack) -> Vector:
        """A word for each v, with a lane for each u, with a bit for each layer that is met."""
        return self._bits_above(stack.upper, stack.base) - self._bits_above(stack.lower, stack.base)

    @func
    def _bits_above(self, first: Height, base: i32) -> Vector:
        """Like `rows`, with one bit in each lane: the layer above this height in that column."""
        # `lane_bits` were raised by the fall along u, to stay within their lanes.
        layer = first.layers + 1 - base + self.along_u.fall()
        rows = ti.Vector.zero(ti.u64, 4)
        for v in ti.static(range(4)):
            carry = ti.i32(first.rest >= self.along_v.carry_from[v])
            rest = first.rest - self.along_v.carry_from[v] + ti.select(carry, 0, self.normal[2])
            row = self.lane_bits.sum()
            for u in ti.static(range(1, 4)):
                carries = (self.along_u.carry_from[u] - 1 - rest) >> 63  # all ones, or zero
                row += self.lane_bits[u] & ti.u64(carries)  # a bit added to itself moves up by one
            rows[v] = row << ti.u64(layer + self.along_v.layers[v] + carry)
        return rows


@func
def plane_through(point: Vector, normal: Vector, shift: i64) -> Plane:
    """For a normal that is longest along w, and points either way."""
    upward = normal * ((normal[2] >> 63) | 1)
    nw = upward[2]
    top, span = plane_terms(upward, point, shift)
    per_layer = 1.0 / ti.f32(nw)
    along_u, along_v = _slope(-upward[0], nw), _slope(-upward[1], nw)
    places = ti.Vector([0, 1, 2, 3]) * U_STRIDE + along_u.layers - along_u.fall()
    lane_bits = ti.u64(1) << ti.cast(places, ti.u64)
    thickness = _divided(span + 1, nw, per_layer)
    return Plane(upward, top, per_layer, thickness, along_u, along_v, lane_bits)


@func
def _carried(layers: i32, rest: i64, nw: i64) -> Height:
    """Bring a rest that is at most one layer off into its range."""
    step = ti.i32(rest >= nw) - ti.i32(rest < 0)
    whole, left = layers + step, rest - nw * step
    return Height(whole, left)


@func
def _divided(height: i64, nw: i64, per_layer: f32) -> Height:
    """Exact near the region: a float estimates the layer, and integers correct it."""
    layer = ti.floor(ti.min(ti.max(ti.f32(height) * per_layer, -_FAR_LAYER), _FAR_LAYER), ti.i32)
    return _carried(layer, height - nw * layer, nw)


@func
def _slope(rise: i64, nw: i64) -> Slope:
    """For a height that grows by ``rise``, at most ``nw`` either way, from column to column."""
    layers, rests = ti.Vector.zero(ti.i32, 4), ti.Vector.zero(ti.i64, 4)
    for i in ti.static(range(1, 4)):
        height = _carried(layers[i - 1], rests[i - 1] + rise, nw)
        layers[i], rests[i] = height.layers, height.rest
    carry_from = nw - rests
    return Slope(layers, carry_from)
