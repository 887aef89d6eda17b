"""Share a batch of triangles among threads. A large one is cut into square tiles of columns.

Kernels work on one *region* at a time: a box of voxels that is at most a partition wide. They count
voxels and lattice points from its low corner, so keys fit 27 bits, and `overlap.FAR` is far enough.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

from taichi_svo.core.grid import PARTITION_HEIGHT
from taichi_svo.runtime.decorators import func, record, while_translating
from taichi_svo.runtime.language import I32s, IVec3, Vector, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size, target_arch

Target = TypeVar("Target")


@record
class Triangle:
    """One triangle of a batch, relative to the region."""

    index: i32
    a: IVec3  # the corners, as lattice points
    b: IVec3
    c: IVec3
    shift: i32  # A voxel is 2**shift lattice steps wide.
    low: IVec3  # the first and last voxel of its box within the region; low > high if none is
    high: IVec3
    whole_box: IVec3  # the size of its box in voxels, with what lies outside the region

    @func
    def coordinate(self, axis: i32) -> IVec3:
        """Return one coordinate of all three corners."""
        return ti.Vector([self.a[axis], self.b[axis], self.c[axis]])


@record
class Tile:
    """A square of a triangle's columns of voxels, counted from the first brick of its box."""

    column: i32
    row: i32
    width: i32  # in voxels; 0 for a tile that has nothing to do


class Batch(Protocol):
    @property
    def count(self) -> i32: ...

    def triangle(self, index: i32) -> Triangle: ...


@record
class Chosen:
    """Some triangles of a batch, as a batch."""

    batch: Batch
    count: i32
    listed: I32s  # their indices, from entry 1 on

    @func
    def triangle(self, index: i32) -> Triangle:
        return self.batch.triangle(self.listed[1 + index])


@while_translating
def _tile_height() -> int:
    """Return log2 of a tile's width. A GPU wants many small tiles, and a CPU few large ones."""
    return 7 if target_arch() == "cpu" else 4


@func
def for_each_tile(
    batch: Batch, large: I32s, visit: Callable[[Triangle, Tile, Target], None], target: Target
) -> None:
    """Call ``visit(triangle, tile, target)`` in parallel, for tiles that cover each box.

    A visitor may count them from the box's own corner instead. ``large`` is scratch of
    ``count + 1`` entries: the number of triangles that need several tiles, and their indices.
    """
    large[0] = 0
    ti.loop_config(block_dim=atomic_block_size(block_size(512)))
    for index in range(batch.count):
        triangle = batch.triangle(index)
        reach = (triangle.high - (triangle.low & -4)).max()
        if (reach >> _tile_height()) > 0 and (triangle.high - triangle.low).min() >= 0:
            large[1 + ti.atomic_add(large[0], 1)] = index
    ti.loop_config(block_dim=atomic_block_size(32))
    for item in range(batch.count + (large[0] << (2 * (PARTITION_HEIGHT - _tile_height())))):
        index, tile = _work_item(item, batch.count, large)
        triangle = batch.triangle(index)
        if (triangle.high - triangle.low).min() >= 0:
            visit(triangle, tile, target)


@func
def _work_item(item: i32, count: i32, large: I32s) -> tuple[i32, Tile]:
    """Return an item's triangle and tile: all first tiles, then a region's worth per large one."""
    index, column, row, width = item, 0, 0, 1 << _tile_height()
    if item >= count:
        bits = PARTITION_HEIGHT - _tile_height()
        extra = item - count  # from its high bits down: the large triangle, the row, the column
        index = large[1 + (extra >> (2 * bits))]
        column, row = extra & ((1 << bits) - 1), (extra >> bits) & ((1 << bits) - 1)
        if (column | row) == 0:  # The first tile has been done already.
            width = 0
    return index, Tile(column, row, width)


@func
def row_span(slopes: Vector, terms: Vector, first: i32, last: i32) -> tuple[i32, i32]:
    """Trim a row to about where no ``slopes * i + terms`` is negative; never too much."""
    crossing = ti.cast(-terms, ti.f32) / ti.cast(slopes + (slopes == 0), ti.f32)
    # The 0.01 outweighs the rounding of floats up to 1024.
    column = ti.cast(ti.min(ti.max(crossing, -2.0), 1024.0) + 0.01, ti.i32)
    starts = ti.select(slopes > 0, column, first)
    ends = ti.select(slopes < 0, column, last)
    return (
        ti.max(first, starts[0], starts[1], starts[2]),
        ti.min(last, ends[0], ends[1], ends[2]),
    )
