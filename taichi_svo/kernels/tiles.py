"""Share a batch of triangles among threads. A large one is cut into square tiles of columns."""

from taichi_svo.kernels.decorators import untyped_func
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.runtime import Value, ivec3, ti

REGION_HEIGHT = 9


@ti.func
def for_each_tile(
    triangles: Value, tile_height: Value, large: Value, visit: Value, target: Value
) -> None:
    """Call ``visit(corners, shift, low, high, tile, triangle, target)``, in parallel.

    ``triangles`` is (locate, source, count), where ``locate(source, triangle)`` gives the three
    corners, shift, low and high. ``tile`` is (column, row, width), and the tiles cover the box even
    if they are counted from its first brick. ``large`` is scratch, of ``count + 1`` entries.
    """
    locate, source, count = ti.static(triangles)
    large[0] = 0
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for triangle in range(count):
        _, _, _, _, low, high = locate(source, triangle)
        if (high - (low & -4)).max() >> tile_height > 0 and (high - low).min() >= 0:
            large[1 + ti.atomic_add(large[0], 1)] = triangle
    ti.loop_config(block_dim=32)
    for item in range(count + (large[0] << 2 * (REGION_HEIGHT - tile_height))):
        triangle, tile = _work_item(item, large, count, tile_height)
        a, b, c, shift, low, high = locate(source, triangle)
        if (high - low).min() >= 0:
            visit((a, b, c), shift, low, high, tile, triangle, target)


@untyped_func
def _work_item(item: Value, large: Value, count: Value, tile_height: Value) -> tuple[ti.i32, ivec3]:
    """(triangle, tile). Every triangle's first tile comes first, then the large ones' others."""
    triangle, tile = item, ti.Vector([0, 0, 1 << tile_height])
    if item >= count:
        across = REGION_HEIGHT - tile_height
        row = (item - count) >> across
        triangle = large[1 + (row >> across)]
        tile[0], tile[1] = (item - count) & ((1 << across) - 1), row & ((1 << across) - 1)
        if (tile[0] | tile[1]) == 0:
            tile[2] = 0
    return triangle, tile


@untyped_func
def row_span(slopes: Value, terms: Value, first: ti.i32, last: ti.i32) -> tuple[ti.i32, ti.i32]:
    """Trim a row to about where no ``slopes * u + terms`` is negative; never too much."""
    crossing = ti.cast(-terms, ti.f32) / ti.cast(slopes + (slopes == 0), ti.f32)
    column = ti.cast(ti.min(ti.max(crossing, -2.0), 1024.0) + 0.01, ti.i32)
    starts = ti.select(slopes > 0, column, first)
    ends = ti.select(slopes < 0, column, last)
    return (
        ti.max(first, starts[0], starts[1], starts[2]),
        ti.min(last, ends[0], ends[1], ends[2]),
    )
