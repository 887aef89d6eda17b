"""Find where each voxel of a boolean's result has its values."""

from taichi_svo.kernels.bits import bits_below, has_bit, lowest_wide_bit
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import I32s, U64s, i32, ti
from taichi_svo.runtime.target import block_size


@kernel
def pick_rows(masks: U64s, starts: I32s, count: i32, rows: I32s) -> None:
    """Each brick has three masks and first rows: of the result, the first input and the second.

    A voxel takes the second's row if that has it.
    """
    ti.loop_config(block_dim=block_size(512))
    for brick in range(count):
        rest, place = masks[3 * brick], starts[3 * brick]
        while rest != 0:
            bit = lowest_wide_bit(rest)
            source = 3 * brick + 1 + has_bit(masks[3 * brick + 2], bit)
            rows[place] = starts[source] + bits_below(masks[source], bit)
            rest, place = rest & (rest - ti.u64(1)), place + 1
