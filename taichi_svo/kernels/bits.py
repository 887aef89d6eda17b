"""Small helpers for bit masks and flat arrays, which the kernels of all stages share."""

from taichi_svo.runtime.decorators import func
from taichi_svo.runtime.language import (
    FlatArray,
    Halves,
    I32s,
    IVec3,
    Vector,
    i32,
    i64,
    ti,
    u32,
    u64,
)
from taichi_svo.runtime.target import target_arch


@func
def count_bits(mask: u64) -> i32:
    # The halves are counted apart, because Vulkan defines OpBitCount for 32 bits only.
    return ti.math.popcnt(ti.u32(mask)) + ti.math.popcnt(ti.u32(mask >> 32))


@func
def bits_below(mask: u64, bit: i32) -> i32:
    """Return how many bits of a mask are set below this one."""
    return count_bits(mask & ((ti.u64(1) << ti.u64(bit)) - ti.u64(1)))


@func
def has_bit(mask: u64, bit: i32) -> i32:
    return ti.i32(mask >> ti.u64(bit)) & 1


@func
def lowest_bit(word: u32) -> i32:
    """Return the position of the lowest set bit of a non-zero word."""
    return ti.math.popcnt(~word & (word - ti.u32(1)))


@func
def lowest_wide_bit(mask: u64) -> i32:
    return count_bits(~mask & (mask - ti.u64(1)))


@func
def octant_mask(brick: u64, octant: i32) -> i32:
    """Return the mask of the 2 x 2 x 2 voxels of one octant of a brick."""
    return ti.i32(brick >> ti.u64(8 * octant)) & 255


@func
def occupied_octants(brick: u64) -> i32:
    """Return a mask with a bit for each octant (byte) of a brick that is not empty."""
    low_bits = ti.u64(0x7F7F7F7F7F7F7F7F)
    # Adding 0x7F carries into a byte's top bit if any of its other bits is set.
    tops = (((brick & low_bits) + low_bits) | brick) & ~low_bits
    return ti.i32((tops * ti.u64(0x0002040810204081)) >> 56)  # The product gathers the top bits.


@func
def in_brick(bit: i32) -> IVec3:
    """Return the coordinates, within its brick, of the voxel that a mask's bit stands for."""
    bits = ti.Vector([bit, bit >> 1, bit >> 2])
    return (bits & 1) + ((bits >> 2) & 2)


@func
def joined(halves: Halves) -> i64:
    """Join the halves that `core.arrays.halves` made into one integer again."""
    return ti.i64(halves[0]) | (ti.i64(halves[1]) << 31)


@func
def three_at(values: FlatArray, start: i32) -> Vector:
    return ti.Vector([values[start], values[start + 1], values[start + 2]])


@func
def reread(words: I32s, index: i32) -> i32:
    """Read a word that this loop may have written. Metal can hoist a plain read out of the loop."""
    if ti.static(target_arch() == "metal"):
        return ti.atomic_or(words[index], 0)
    else:
        return words[index]


@func
def none_negative(terms: Vector) -> i32:
    """Return 1 if none of three integers is negative, by testing their sign bits all at once."""
    return (terms[0] | terms[1] | terms[2]) >= 0
