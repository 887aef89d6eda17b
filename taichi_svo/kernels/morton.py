"""Morton keys in kernels: x takes bit 0, y bit 1, z bit 2."""

from taichi_svo.kernels.decorators import public_func
from taichi_svo.kernels.runtime import Value, ivec3, ti
from taichi_svo.morton import AXIS_BITS, COMPACT_STEPS, SPREAD_STEPS

LOCAL_AXIS_BITS = 0x09249249  # the x bits of a 30-bit key


@public_func
def morton_encode(coords: Value) -> ti.i64:
    """The Morton key of an integer 3-vector whose components lie in [0, 2**21)."""
    bits = ti.cast(coords, ti.i64)
    for shift, mask in ti.static(SPREAD_STEPS):
        bits = bits & ti.i64(mask) | (bits & ti.i64(mask >> shift)) << ti.i64(shift)
    return bits[0] | bits[1] << 1 | bits[2] << 2


@public_func
def morton_decode(key: ti.i64) -> ivec3:
    """The coordinates of a Morton key, as an i32 3-vector."""
    bits = ti.Vector([key, key >> 1, key >> 2]) & ti.i64(AXIS_BITS)
    for shift, mask in ti.static(COMPACT_STEPS):
        bits = (bits | bits >> ti.i64(shift)) & ti.i64(mask)
    return ti.cast(bits, ti.i32)


@ti.func
def spread(coordinate: ti.i32) -> ti.i32:
    """A coordinate below 1024 as the x bits of a key, in 32-bit arithmetic."""
    bits = (coordinate | coordinate << 16) & 0x030000FF
    bits = (bits | bits << 8) & 0x0300F00F
    bits = (bits | bits << 4) & 0x030C30C3
    return (bits | bits << 2) & LOCAL_AXIS_BITS


@ti.func
def local_key(x: ti.i32, y: ti.i32, z: ti.i32) -> ti.i32:
    return spread(x) | spread(y) << 1 | spread(z) << 2
