"""Encode the leaves of a distance field, as `leaves` describes them. This runs only on the CPU."""

from taichi_svo.kernels.bits import bits_below, has_bit
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import I32s, U8s, U64s, i32, ti

MASK_BYTES = 64
HEAD_BYTES = 2 * MASK_BYTES + 1 + 8  # So many bytes come before a leaf's values.
_MINUS_INFINITY = -0x800000  # the bits of the float32


@kernel
def encode_leaves(
    count: i32,
    bricks: U64s,
    starts: I32s,
    distances: I32s,
    morton_keys: I32s,
    places: I32s,
    masks: U8s,
    encoded: U8s,
) -> None:
    """Write each leaf at its place in ``encoded``, but for its kind and its values' size.

    A leaf has eight ``bricks``, whose voxels have the bits of their ``distances`` from ``starts``
    on. ``masks`` gets the first mask of each again.
    """
    ti.loop_config(block_dim=16)
    for leaf in range(count):
        head = places[leaf]
        place = head + HEAD_BYTES
        for row in range(MASK_BYTES):
            active, inside = 0, 0
            for z in ti.static(range(8)):
                key = morton_keys[8 * row + z]
                brick, bit = 8 * leaf + (key >> 6), key & 63
                if has_bit(bricks[brick], bit):
                    value = distances[starts[brick] + bits_below(bricks[brick], bit)]
                    if value == _MINUS_INFINITY:
                        inside |= 1 << z
                    else:
                        active |= 1 << z
                        for byte in ti.static(range(4)):
                            encoded[place + byte] = ti.u8(value >> 8 * byte)
                        place += 4
            masks[MASK_BYTES * leaf + row] = ti.u8(active)
            encoded[head + row] = ti.u8(active)
            encoded[head + MASK_BYTES + 1 + row] = ti.u8(~inside)
