"""Paint bricks and solid spans into a dense array, as bits or as values."""

from taichi_svo.kernels.bits import bits_below, has_bit, lowest_bit
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import Flag, I32s, I64s, IVec3, U64s, i32, ti, u32, u64
from taichi_svo.runtime.target import atomic_block_size, block_size

ENTRY_WIDTH = 3  # An entry has the key, the mask and the span, which is a block's at most.
GROUP_WORDS = 256

_EACH_BYTE, _DIAGONAL = 0x0101010101010101, 0x8040201008040201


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


@kernel
def spread_bits(bits: I32s, count: i32, cells: U64s) -> None:
    """Turn each bit of so many words into a byte."""
    ti.loop_config(block_dim=block_size(4096))
    for word in range(count):
        for byte in ti.static(range(4)):
            # Each byte of the product keeps its own bit, which the sum then carries to its top.
            own = ti.u64((bits[word] >> (8 * byte)) & 255) * ti.u64(_EACH_BYTE) & ti.u64(_DIAGONAL)
            cells[4 * word + byte] = ((own + ti.u64(127 * _EACH_BYTE)) >> 7) & ti.u64(_EACH_BYTE)


@func
def _changes(bits: I32s, word: i32, count: i32) -> u32:
    """Flag a word's cells that are unlike the one before. The first follows an empty one."""
    before = ti.select(word > 0, ti.u32(bits[ti.max(word - 1, 0)]) >> 31, ti.u32(0))
    within = ti.u32((ti.u64(1) << ti.u64(ti.min(count - 32 * word, 32))) - ti.u64(1))
    return (ti.u32(bits[word]) ^ ((ti.u32(bits[word]) << 1) | before)) & within


@kernel
def find_changes(bits: I32s, count: i32, starts: I32s, writing: Flag, places: I32s) -> None:
    """Count each group of words' changes; run again after a scan, ``writing``, to list them."""
    words = (count + 31) >> 5
    ti.loop_config(block_dim=block_size(32))
    for group in range((words + GROUP_WORDS - 1) // GROUP_WORDS):
        place = starts[group] * writing
        for word in range(GROUP_WORDS * group, ti.min(GROUP_WORDS * (group + 1), words)):
            rest = _changes(bits, word, count)
            while rest != 0:
                if writing:
                    places[place] = 32 * word + lowest_bit(rest)
                rest, place = rest & (rest - ti.u32(1)), place + 1
        if not writing:
            starts[group] = place


@kernel
def regroup_values(values: I32s, sources: I32s, starts: I32s, count: i32, grouped: I32s) -> None:
    """Copy the values of each entry from its source to its start, up to the next one's."""
    ti.loop_config(block_dim=block_size(1024))
    for entry in range(count):
        for place in range(starts[entry + 1] - starts[entry]):
            grouped[starts[entry] + place] = values[sources[entry] + place]


@kernel
def paint_values(
    entries: I64s,
    starts: I32s,
    values: I32s,
    count: i32,
    axes: IVec3,
    low: IVec3,
    shape: IVec3,
    cell_bits: i32,
    words: I32s,
) -> None:
    """Do as `paint_bits`, with a value of 16 or 32 bits for each cell. A span has just one."""
    ti.loop_config(block_dim=atomic_block_size(block_size(64)))
    for entry in range(count):
        corner = 4 * morton_decode(entries[ENTRY_WIDTH * entry])
        mask, span = ti.u64(entries[ENTRY_WIDTH * entry + 1]), entries[ENTRY_WIDTH * entry + 2]
        start = ti.Vector([corner[axes.x], corner[axes.y], corner[axes.z]]) - low
        first, stop = ti.max(-start, 0), ti.min(4 << ti.i32(span), shape - start)
        for layer, row in ti.ndrange(
            (first.x, ti.max(first.x, stop.x)), (first.y, ti.max(first.y, stop.y))
        ):
            place, word = (
                (((start.x + layer) * shape.y + start.y + row) * shape.z + start.z) * cell_bits,
                0,
            )
            for column in range(stop.z):
                value = values[starts[entry]]
                if span == 0:
                    cell = ti.Vector([layer, row, column])
                    bit = (((cell & 1) | ((cell & 2) << 2)) << axes).sum()
                    value = values[
                        starts[entry] + bits_below(mask, bit) * has_bit(mask, bit)
                    ] * has_bit(mask, bit)
                word |= value << (place & 31)
                is_last = (place & 31) + cell_bits == 32
                if is_last & ((column + 1) * cell_bits >= 32):
                    words[place >> 5] = word
                elif is_last | (column == stop.z - 1):  # The word is shared with another entry.
                    ti.atomic_or(words[place >> 5], word)
                place, word = place + cell_bits, ti.select(is_last, 0, word)
