"""Arithmetic beyond what every back end has: 128-bit products, and float64 in integers.

Metal has no float64, and Vulkan need not. `SoftDouble` rounds exactly as the hardware does, so a
vertex snaps to the same lattice point everywhere.
"""

from taichi_svo.kernels.bits import count_bits
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import i32, i64, ti, u64

_PRECISION = 53
_SPARE_BITS = 9  # A mantissa can move up this far, and leave room for a sum's carry and sign.
_ZERO_EXPONENT = -(1 << 20)  # It is below any other, so zero is the smaller of two numbers.


@func
def wide_product(a: u64, b: u64) -> tuple[u64, u64]:
    """Return the high and the low 64 bits of the product."""
    half = ti.u64(0xFFFFFFFF)
    low, cross_a = (a & half) * (b & half), (a >> 32) * (b & half)
    middle = (low >> 32) + (cross_a & half) + (a & half) * (b >> 32)
    return (a >> 32) * (b >> 32) + (cross_a >> 32) + (middle >> 32), a * b


@func
def bit_length(value: u64) -> i32:
    smeared = value
    for shift in ti.static((1, 2, 4, 8, 16, 32)):
        smeared |= smeared >> shift
    return count_bits(smeared)


@func
def _shifted_down(value: i64, bits: i32) -> i64:
    """Return ``value / 2**bits`` for a value under 2**62, rounded to nearest with ties to even."""
    by = ti.i64(ti.min(bits, 63))
    lowest_kept = (value >> by) & 1
    return (value + (ti.i64(1) << (by - 1)) - 1 + lowest_kept) >> by


@record
class SoftDouble:
    """``mantissa * 2**exponent``. The mantissa is signed, and zero or from 2**52 to 2**53 in size.

    The exponent has no limits, so nothing overflows or loses bits near zero.
    """

    mantissa: i64
    exponent: i32

    @func
    def minus(self, other: "SoftDouble") -> "SoftDouble":
        exponent = ti.max(self.exponent, other.exponent) - _SPARE_BITS
        return _rounded(self._in_units(exponent) - other._in_units(exponent), exponent)

    @func
    def times(self, other: "SoftDouble") -> "SoftDouble":
        high, low = wide_product(ti.abs(self.mantissa) << 10, ti.abs(other.mantissa) << _SPARE_BITS)
        sign = ((self.mantissa ^ other.mantissa) >> 63) | 1
        exponent = self.exponent + other.exponent + 64 - 10 - _SPARE_BITS
        return _rounded(sign * (ti.i64(high) | ti.i64(low != 0)), exponent)

    @func
    def nearest_integer(self) -> i64:
        """Round to the nearest integer. This is exact below 2**51; larger sizes stay that large."""
        size = _shifted_down(ti.abs(self.mantissa), ti.max(-self.exponent, 1))
        return ti.select(self.mantissa < 0, -size, size)

    @func
    def _in_units(self, exponent: i32) -> i64:
        """Return the value in units of ``2**exponent``. Lost bits set the lowest, for rounding."""
        raised = self.mantissa << _SPARE_BITS
        by = ti.i64(ti.min(exponent + _SPARE_BITS - self.exponent, 63))
        kept = raised >> by
        return kept | ti.i64((kept << by) != raised)


@func
def _rounded(mantissa: i64, exponent: i32) -> SoftDouble:
    size = ti.abs(mantissa)
    excess = bit_length(size) - _PRECISION
    if excess > 0:
        # A difference may be 63 bits long, so it is halved first, keeping the lost bit.
        if excess > _SPARE_BITS:
            size = _shifted_down((size >> 1) | (size & 1), excess - 1)
        else:
            size = _shifted_down(size, excess)
    else:
        size <<= ti.i64(-excess)
    signed = ti.select(mantissa < 0, -size, size)
    scale = ti.select(mantissa == 0, _ZERO_EXPONENT, exponent + excess)
    return SoftDouble(signed, scale)


@func
def soft_double(bits: i64, fraction_bits: i32, exponent_bits: i32) -> SoftDouble:
    """Return the value of a finite IEEE number, given its sign-extended bits."""
    fraction = bits & ((ti.i64(1) << ti.i64(fraction_bits)) - 1)
    biased = ti.i32(bits >> ti.i64(fraction_bits)) & ((1 << exponent_bits) - 1)
    size = fraction | (ti.i64(biased > 0) << ti.i64(fraction_bits))
    exponent = ti.max(biased, 1) - ((1 << (exponent_bits - 1)) - 1) - fraction_bits
    return _rounded(ti.select(bits < 0, -size, size), exponent)
