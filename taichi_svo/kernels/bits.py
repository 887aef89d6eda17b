"""Small helpers for bit masks and flat arrays."""

from taichi_svo.kernels.decorators import untyped_func
from taichi_svo.kernels.runtime import Value, ivec3, ti


@ti.func
def count_bits(mask: ti.u64) -> ti.i32:
    # In halves, because Vulkan defines OpBitCount for 32 bits only.
    halves = ti.math.popcnt(ti.u32(mask)) + ti.math.popcnt(ti.u32(mask >> 32))
    return ti.i32(halves)


@ti.func
def bits_below(mask: ti.u64, bit: ti.i32) -> ti.i32:
    """The rank of a bit among those that are set."""
    return count_bits(mask & ((ti.u64(1) << ti.u64(bit)) - ti.u64(1)))


@ti.func
def lowest_bit(word: ti.u32) -> ti.i32:
    """The position of the lowest set bit of a non-zero word."""
    return ti.i32(ti.math.popcnt(~word & (word - ti.u32(1))))


@ti.func
def lowest_wide_bit(mask: ti.u64) -> ti.i32:
    return count_bits(~mask & (mask - ti.u64(1)))


@ti.func
def octant_mask(brick: ti.u64, octant: ti.i32) -> ti.i32:
    """The 2 x 2 x 2 voxels of one octant of a brick."""
    return ti.i32(brick >> ti.u64(8 * octant)) & 255


@ti.func
def occupied_octants(brick: ti.u64) -> ti.i32:
    """A bit for each byte that is not zero."""
    low_bits = ti.u64(0x7F7F7F7F7F7F7F7F)
    tops = ((brick & low_bits) + low_bits | brick) & ~low_bits
    return ti.i32(tops * ti.u64(0x0002040810204081) >> 56)  # the product gathers the top bits


@ti.func
def in_brick(bit: ti.i32) -> ivec3:
    """The coordinates within its brick of a mask's bit."""
    bits = ti.Vector([bit, bit >> 1, bit >> 2])
    return (bits & 1) + (bits >> 2 & 2)


@ti.func
def joined(halves: Value) -> ti.i64:
    """The inverse of `arrays.halves`."""
    return ti.i64(halves[0]) | ti.i64(halves[1]) << 31


@untyped_func
def three_at(values: Value, start: ti.i32) -> Value:
    return ti.Vector([values[start], values[start + 1], values[start + 2]])
