"""Unite chunks whose only channel is the label. Its arrays have 16 bits, so this is CPU-only."""

from taichi_svo.kernels.bits import count_bits, lowest_wide_bit
from taichi_svo.operations.kernels.booleans import Bricks
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import U16s, ti


@kernel
def greatest_labels(bricks: Bricks, labels: U16s, greatest: U16s) -> None:
    """Do as `pick_rows` and a look-up would, without an array of rows between them."""
    ti.loop_config(block_dim=512)
    for brick in range(bricks.count):
        rest, place = bricks.masks[3 * brick], bricks.starts[3 * brick]
        is_whole, start = bricks.whole_from(brick)
        if is_whole & (start < 0):
            shared = labels[~start]
            for row in range(count_bits(rest)):
                greatest[place + row] = shared
        elif is_whole:
            for row in range(count_bits(rest)):
                greatest[place + row] = labels[start + row]
        rest = ti.select(is_whole, 0, rest)
        while rest != 0:
            bit = lowest_wide_bit(rest)
            first, second = bricks.row(brick, 1, bit), bricks.row(brick, 2, bit)
            either = ti.max(first, second)  # It stands in for an input that lacks the voxel.
            first, second = (
                ti.select(first < 0, either, first),
                ti.select(second < 0, either, second),
            )
            greatest[place] = ti.max(labels[first], labels[second])
            rest, place = rest & (rest - ti.u64(1)), place + 1
