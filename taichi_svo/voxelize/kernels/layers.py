"""Find the voxels that a plane meets in 4 x 4 columns at once, without dividing.

The axes are (u, v, w), and the plane faces w most: ``nw >= |nu|, |nv|`` and ``nw > 0``. By
`overlap.plane_terms`, it meets the voxel (u, v, w) if ``0 <= rise - nw * w <= span``, where
``rise = top - nu * u - nv * v``. So in each column it meets one run of layers:

    floor((rise - span - 1) / nw)  <  w  <=  floor(rise / nw)

A rise is kept as a `Rise`: whole layers and a rest. Adding two of those takes a comparison where
dividing anew would be slow, and is as exact.

The result is a *word* for each v, with a *lane* of 16 bits for each u, with a bit for each layer
from ``base`` on. (In a stencil, the same lanes hold 4 x 4 voxels instead.)

Example: the plane w = 6.5 - u / 2 has nu = 1, nv = 0, nw = 2, top = 13 and span = 3. In the first
column, the upper rise is 13 = 6 layers, rest 1, and the lower is 13 - 4 = 4 layers, rest 1.

    u                               0          1          2          3
    the slope, -u, as a Rise        0, rest 0  -1, rest 1 -1, rest 0 -2, rest 1
    the two rests carry a layer     no         yes        no         yes
    last layer met                  6          6          5          5
    first layer met                 5          5          4          4
    bit past the last, from base 0  0b10000000 0b10000000 0b01000000 0b01000000
    minus the first's bit           0b01100000 0b01100000 0b00110000 0b00110000

Without carries the plane would fall by 2 layers, from 5 to 3, and ``base`` is that rounded down to
a brick. A shift cannot be negative, so `Plane.lane_bits` hold the slope's layers plus 2, which are
2, 1, 1 and 0, and the shift that all lanes share is 2 less.

Bounds: a run has at most 4 layers, and moves by at most 3 along u and 3 along v. The lowest may lie
3 layers into a brick. That makes 13 layers and one bit past them, which fit a lane.
"""

from taichi_svo.kernels.overlap import plane_terms
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import Vector, f32, i32, i64, ti
from taichi_svo.voxelize.kernels.stencils import U_STRIDE

_FAR_LAYER = 2048.0  # It is outside any region, yet near enough for floats to err by under 1.


@record
class Rise:
    """The number ``layers * nw + rest``, with ``0 <= rest < nw``."""

    layers: i32
    rest: i64


@record
class Slope:
    """How a rise changes over 0, 1, 2 and 3 columns along one axis. Both are 4-vectors."""

    layers: Vector
    carry_from: Vector  # A rise whose rest is at least this gains one more layer.

    @func
    def fall(self) -> i32:
        """Return the lowest of the layers, which is zero or negative."""
        return ti.min(self.layers[3], 0)


@record
class Stack:
    """The voxels of a plane in 4 x 4 columns, over the 16 layers from ``base`` on."""

    base: i32  # a multiple of 4, so that bricks start at bits 0, 4, 8 and 12 of a lane
    upper: Rise  # of the last layer in the first column
    lower: Rise  # of the layer under the first in that column


@record
class Plane:
    normal: Vector
    top: i64
    per_layer: f32  # 1 / nw
    thickness: Rise  # span + 1
    along_u: Slope
    along_v: Slope
    lane_bits: Vector  # for each u, one bit in its lane, at ``along_u.layers - along_u.fall()``

    @func
    def stack_at(self, u: i32, v: i32) -> Stack:
        """Return where the plane lies in the 4 x 4 columns from (u, v) on."""
        nu, nv, nw = self.normal
        upper = _divided(self.top - nv * v - nu * u, nw, self.per_layer)
        borrow = ti.i32(upper.rest < self.thickness.rest)
        lower_layer = upper.layers - self.thickness.layers - borrow
        lower_rest = upper.rest - self.thickness.rest + nw * borrow
        base = (lower_layer + 1 + self.along_u.fall() + self.along_v.fall()) & -4
        return Stack(base, upper, Rise(lower_layer, lower_rest))

    @func
    def words(self, stack: Stack) -> Vector:
        """Return the four words of the layers that are met, as the module describes them."""
        return self._bits_above(stack.upper, stack.base) - self._bits_above(stack.lower, stack.base)

    @func
    def _bits_above(self, first: Rise, base: i32) -> Vector:
        """Return words with one bit in each lane: the layer above this rise in that column."""
        # Adding the fall, which is not positive, undoes its subtraction in `lane_bits`.
        layer = first.layers + 1 - base + self.along_u.fall()
        words = ti.Vector.zero(ti.u64, 4)
        for v in ti.static(range(4)):
            carry = ti.i32(first.rest >= self.along_v.carry_from[v])
            rest = first.rest - self.along_v.carry_from[v] + ti.select(carry, 0, self.normal[2])
            word = self.lane_bits.sum()
            for u in ti.static(range(1, 4)):
                carries = (self.along_u.carry_from[u] - 1 - rest) >> 63  # all ones, or zero
                word += self.lane_bits[u] & ti.u64(carries)  # Doubling moves a bit up by one.
            words[v] = word << ti.u64(layer + self.along_v.layers[v] + carry)
        return words


@func
def plane_through(point: Vector, normal: Vector, shift: i64) -> Plane:
    """Return the plane through a point, for a normal that is longest along w, either way."""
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
def _carried(layers: i32, rest: i64, nw: i64) -> Rise:
    """Bring a rest that is at most one layer off into its range."""
    step = ti.i32(rest >= nw) - ti.i32(rest < 0)
    whole, left = layers + step, rest - nw * step
    return Rise(whole, left)


@func
def _divided(rise: i64, nw: i64, per_layer: f32) -> Rise:
    """Divide a rise into layers and a rest. A float estimates, and integers correct it.

    Beyond `_FAR_LAYER` the result is wrong, but lies outside every box and so is never used.
    """
    layer = ti.floor(ti.min(ti.max(ti.f32(rise) * per_layer, -_FAR_LAYER), _FAR_LAYER), ti.i32)
    return _carried(layer, rise - nw * layer, nw)


@func
def _slope(step: i64, nw: i64) -> Slope:
    """Return the slope of a rise that grows by ``step``, at most ``nw`` either way, a column."""
    layers, rests = ti.Vector.zero(ti.i32, 4), ti.Vector.zero(ti.i64, 4)
    for i in ti.static(range(1, 4)):
        rise = _carried(layers[i - 1], rests[i - 1] + step, nw)
        layers[i], rests[i] = rise.layers, rise.rest
    carry_from = nw - rests
    return Slope(layers, carry_from)
