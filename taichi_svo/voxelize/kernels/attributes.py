"""Fill in the columns of `triangle_records` that follow the points."""

from taichi_svo.kernels.bits import joined
from taichi_svo.kernels.corners import Corners
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import Halves, i32, ti
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import DeviceBatch
from taichi_svo.voxelize.triangle_records import NUMBER

_WIDEST_ROW = 3


@kernel
def number_records(batch: DeviceBatch, first_number: Halves) -> None:
    ti.loop_config(block_dim=block_size(1024))
    for triangle in range(batch.count):
        number = joined(first_number) + triangle
        batch.records[triangle * batch.width + NUMBER] = ti.i32(number)
        batch.records[triangle * batch.width + NUMBER + 1] = ti.i32(number >> 32)


@kernel
def copy_columns(
    table: Corners, rows_each: i32, row_width: i32, batch: DeviceBatch, column: i32
) -> None:
    """Give each record ``rows_each`` rows of a table: one for each corner, or one in all."""
    ti.loop_config(block_dim=block_size(1024))
    for triangle in range(batch.count):
        place = triangle * batch.width + column
        for item in range(triangle * rows_each, (triangle + 1) * rows_each):
            start = table.row(item) * row_width
            for word in ti.static(range(_WIDEST_ROW)):
                if word < row_width:
                    batch.records[place + word] = table.words[start + word]
            place += row_width
