"""Fill in the columns of `triangle_records` that follow the points."""

from taichi_svo.kernels.bits import joined
from taichi_svo.kernels.corners import Rows
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import Flag, Halves, I32s, i32, ti
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.triangle_records import NUMBER

_WIDEST_ROW = 3


@kernel
def number_records(count: i32, first_number: Halves, records: I32s, width: i32) -> None:
    ti.loop_config(block_dim=block_size(1024))
    for triangle in range(count):
        number = joined(first_number) + triangle
        records[triangle * width + NUMBER] = ti.i32(number)
        records[triangle * width + NUMBER + 1] = ti.i32(number >> 32)


@kernel
def copy_columns(
    table: I32s,
    indices: I32s,
    indexed: Flag,
    count: i32,
    rows_each: i32,
    row_width: i32,
    records: I32s,
    width: i32,
    column: i32,
) -> None:
    """Give each record ``rows_each`` rows of a table: one for each corner, or one in all."""
    rows = Rows(indices, indexed)
    ti.loop_config(block_dim=block_size(1024))
    for triangle in range(count):
        place = triangle * width + column
        for item in range(triangle * rows_each, (triangle + 1) * rows_each):
            start = rows.of(item) * row_width
            for word in ti.static(range(_WIDEST_ROW)):
                if word < row_width:
                    records[place + word] = table[start + word]
            place += row_width
