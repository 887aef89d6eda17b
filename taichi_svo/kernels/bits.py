"""Counting in bit masks."""

from taichi_svo.kernels.runtime import ti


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
def octant_mask(brick: ti.u64, octant: ti.i32) -> ti.i32:
    """The 2 x 2 x 2 voxels of one octant of a brick."""
    return ti.i32(brick >> ti.u64(8 * octant)) & 255
