"""Paint bricks and solid spans into the bits of a dense array."""

from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import I32s, I64s, IVec3, i32, ti, u32, u64
from taichi_svo.runtime.target import atomic_block_size, block_size

ENTRY_WIDTH = 3  # An entry has the key, the mask and the span, which is a block's at most.


@func
def _row_of(mask: u64, layer: i32, row: i32, axes: IVec3) -> u32:
    """Return four bits of a brick. Along one axis, they stand 0, 1, 8 and 9 steps apart."""
    place = ti.Vector([layer, row])
    first = (((place & 1) | ((place & 2) << 2)) << axes.xy).sum()
    cells = ti.u32(0)
    for column, steps in ti.static(enumerate((0, 1, 8, 9))):
        cells |= (ti.u32(mask >> ti.u64(first + (steps << axes.z))) & 1) << column
    return cells


@kernel
def paint_bits(
    entries: I64s, count: i32, axes: IVec3, low: IVec3, shape: IVec3, bits: I32s
) -> None:
    """Set the bits of a box of whole rows, which is indexed by layer, row and column."""
    ti.loop_config(block_dim=atomic_block_size(block_size(64)))
    for entry in range(count):
        corner = 4 * morton_decode(entries[ENTRY_WIDTH * entry])
        mask, span = ti.u64(entries[ENTRY_WIDTH * entry + 1]), entries[ENTRY_WIDTH * entry + 2]
        start = ti.Vector([corner[axes.x], corner[axes.y], corner[axes.z]]) - low
        first, stop = ti.max(-start, 0), ti.min(4 << ti.i32(span), shape - start)
        for layer in range(first.x, stop.x):
            for row in range(first.y, stop.y):
                cells = ti.u32((1 << stop.z) - 1)
                if span == 0:
                    cells &= _row_of(mask, layer, row, axes)
                bit = ((start.x + layer) * shape.y + start.y + row) * shape.z + start.z
                wide = ti.u64(cells) << ti.u64(bit & 31)
                for half in ti.static(range(2)):
                    if ti.u32(wide >> (32 * half)) != 0:
                        ti.atomic_or(bits[(bit >> 5) + half], ti.i32(wide >> (32 * half)))
