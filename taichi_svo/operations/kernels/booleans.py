"""Find the values of each voxel of a boolean's result, and the part that holds a brick."""

from taichi_svo.kernels.bits import bits_below, count_bits, has_bit, lowest_wide_bit, three_at
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, Flag, I32s, I64s, U64s, f32, i32, ti, u1
from taichi_svo.runtime.target import block_size

OPERATIONS = ("union", "subtract", "intersect")
UNION, SUBTRACT, INTERSECT = range(3)
GONE = 2.0  # This stands for the fraction of a voxel that has been taken away whole.
_NEARLY = 1e-5


@record
class Bricks:
    """Each brick has three masks and first rows: of the result, the first input and the second.

    Where a brick lies in an input's solid span, all its voxels share one row, given as ``~row``.
    """

    masks: U64s
    starts: I32s
    count: i32

    @func
    def row(self, brick: i32, source: int, bit: i32) -> i32:
        """Return a voxel's row in one of the three, or -1."""
        mask, start = self.masks[3 * brick + source], self.starts[3 * brick + source]
        row = ti.select(start < 0, ~start, start + bits_below(mask, bit))
        return ti.select(has_bit(mask, bit), row, -1)

    @func
    def whole_from(self, brick: i32) -> tuple[u1, i32]:
        """Return whether a brick comes whole from one input, as most do, and its row there."""
        first, second = self.masks[3 * brick + 1], self.masks[3 * brick + 2]
        is_whole = ((first == 0) | (second == 0)) & (self.masks[3 * brick] == first | second)
        return is_whole, self.starts[3 * brick + 1 + ti.i32(first == 0)]


@kernel
def pick_rows(bricks: Bricks, by_rank: Flag, ranks: I32s, rows: I32s) -> None:
    """A voxel that both inputs have takes the second's row, unless the first's rank is higher."""
    ti.loop_config(block_dim=block_size(512))
    for brick in range(bricks.count):
        rest, place = bricks.masks[3 * brick], bricks.starts[3 * brick]
        is_whole, start = bricks.whole_from(brick)
        if is_whole:
            for row in range(count_bits(rest)):
                rows[place + row] = ti.select(start < 0, ~start, start + row)
            rest = 0
        while rest != 0:
            bit = lowest_wide_bit(rest)
            first, second = bricks.row(brick, 1, bit), bricks.row(brick, 2, bit)
            rows[place] = ti.max(first, second)
            if (by_rank != 0) & (ti.min(first, second) >= 0):
                rows[place] = ti.select(ranks[first] > ranks[second], first, second)
            rest, place = rest & (rest - ti.u64(1)), place + 1


@func
def _share_at(shares: F32s, row: i32) -> f32:
    return ti.select(row < 0, 0.0, shares[ti.max(row, 0)])


@kernel
def blend_shares(bricks: Bricks, operation: i32, shares: F32s, blended: F32s) -> None:
    """Combine fractions as if they were independent. That is a guess, and negative, if both cut."""
    ti.loop_config(block_dim=block_size(512))
    for brick in range(bricks.count):
        rest, place = bricks.masks[3 * brick], bricks.starts[3 * brick]
        while rest != 0:
            bit = lowest_wide_bit(rest)
            first, second = (
                _share_at(shares, bricks.row(brick, 1, bit)),
                _share_at(shares, bricks.row(brick, 2, bit)),
            )
            a, b = ti.abs(first), ti.abs(second)
            share = a * ti.select(operation == SUBTRACT, 1 - b, b)
            share = ti.select(
                operation == UNION, ti.max(a, b) + ti.min(a, b) * (1 - ti.max(a, b)), share
            )
            is_guess = (ti.min(first, second) < 0) | (
                (ti.min(a, b) > _NEARLY) & (ti.max(a, b) < 1 - _NEARLY)
            )
            is_gone = (operation == SUBTRACT) & (second >= 1 - _NEARLY)
            blended[place] = ti.select(is_gone, GONE, ti.select(is_guess, -share, share))
            rest, place = rest & (rest - ti.u64(1)), place + 1


@kernel
def find_boxes(keys: I64s, count: i32, boxes: I32s, box_count: i32, found: I32s) -> None:
    """Find the box that holds each brick. A box is its first and its last brick."""
    ti.loop_config(block_dim=block_size(1024))
    for entry in range(count):
        brick, box = morton_decode(keys[entry]), 0
        while (box < box_count - 1) & (
            (brick < three_at(boxes, 6 * box)) | (brick > three_at(boxes, 6 * box + 3))
        ).any():
            box += 1
        found[entry] = box
