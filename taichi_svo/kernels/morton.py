"""Morton keys in kernels: x takes bit 0, y bit 1, z bit 2."""

from taichi_svo.core.morton import AXIS_BITS, COMPACT_STEPS, SPREAD_STEPS
from taichi_svo.runtime.decorators import func, public_func
from taichi_svo.runtime.language import IVec3, Vector, i32, i64, ti

LOCAL_AXIS_BITS = 0x09249249  # the x bits of a 30-bit key


@public_func
def morton_encode(coords: Vector) -> i64:
    """Return the Morton key of ``coords``, an integer 3-vector with components in [0, 2**21)."""
    bits = ti.cast(coords, ti.i64)
    for shift, mask in ti.static(SPREAD_STEPS):
        bits = (bits & ti.i64(mask)) | ((bits & ti.i64(mask >> shift)) << ti.i64(shift))
    return bits[0] | (bits[1] << 1) | (bits[2] << 2)


@public_func
def morton_decode(key: i64) -> IVec3:
    """Return the coordinates of the Morton ``key``, as an i32 3-vector."""
    bits = ti.Vector([key, key >> 1, key >> 2]) & ti.i64(AXIS_BITS)
    for shift, mask in ti.static(COMPACT_STEPS):
        bits = (bits | (bits >> ti.i64(shift))) & ti.i64(mask)
    return ti.cast(bits, ti.i32)


@func
def spread(coordinate: i32) -> i32:
    """Spread a coordinate below 1024 over the x bits of a key, in 32-bit arithmetic."""
    bits = (coordinate | (coordinate << 16)) & 0x030000FF
    bits = (bits | (bits << 8)) & 0x0300F00F
    bits = (bits | (bits << 4)) & 0x030C30C3
    return (bits | (bits << 2)) & LOCAL_AXIS_BITS


@func
def local_key(x: i32, y: i32, z: i32) -> i32:
    """Return the Morton key of coordinates below 1024."""
    return spread(x) | (spread(y) << 1) | (spread(z) << 2)


@func
def next_along(axis: i32, key_bits: i32) -> i32:
    """Add one to a coordinate that is spread over every third bit."""
    own_bits = LOCAL_AXIS_BITS << axis
    # Subtracting the mask adds one and fills the gaps, through which the carry then runs.
    return (key_bits - own_bits) & own_bits
