"""Morton keys on the host: x takes bit 0, y bit 1, z bit 2, and so on for 21 bits an axis."""

import numpy as np

from taichi_svo.core.arrays import Array

# These (shift, mask) pairs open two-bit gaps between the bits of a coordinate.
SPREAD_STEPS = (
    (32, 0x001F00000000FFFF),
    (16, 0x001F0000FF0000FF),
    (8, 0x100F00F00F00F00F),
    (4, 0x10C30C30C30C30C3),
    (2, 0x1249249249249249),
)
COMPACT_STEPS = tuple(
    zip(
        (shift for shift, _ in SPREAD_STEPS[::-1]),
        (*(mask for _, mask in SPREAD_STEPS[-2::-1]), 0x1FFFFF),
        strict=True,
    )
)
AXIS_BITS = SPREAD_STEPS[-1][1]


def encode(coords: Array) -> Array:
    """Return the ``(...)`` int64 keys of ``(..., 3)`` integer coordinates."""
    bits = np.array(coords, np.int64)
    for shift, mask in SPREAD_STEPS:
        bits |= bits << shift
        bits &= mask
    keys: Array = bits[..., 0] | bits[..., 1] << 1 | bits[..., 2] << 2
    return keys


def decode(keys: Array | int) -> Array:
    """Return the ``(..., 3)`` int32 coordinates of ``(...)`` keys."""
    return coordinate(np.asarray(keys, np.int64)[..., None], np.arange(3))


def coordinate(keys: Array, axis: Array | int) -> Array:
    """Return the int32 coordinates of int64 keys along one axis."""
    bits: Array = keys >> axis & AXIS_BITS
    for shift, mask in COMPACT_STEPS:
        bits |= bits >> shift
        bits &= mask
    return bits.astype(np.int32)


def compact(key: int) -> int:
    """Return the x coordinate of one key, without the overhead of NumPy."""
    bits = key & AXIS_BITS
    for shift, mask in COMPACT_STEPS:
        bits = (bits | bits >> shift) & mask
    return bits
