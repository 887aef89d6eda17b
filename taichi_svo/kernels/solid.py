"""Fill solids by the winding number at each voxel's centre, counted along z.

A crossing always lies in a surface voxel, so it is stored at that voxel's rank, and the cost
follows the surface. ``windings`` holds one number for each column of the region.
"""

from taichi_svo.kernels.bits import bits_below
from taichi_svo.kernels.decorators import kernel
from taichi_svo.kernels.morton import local_key
from taichi_svo.kernels.overlap import area_normal, edges_of, plane_offset
from taichi_svo.kernels.runtime import I32s, U64s, Value, ti
from taichi_svo.kernels.tiles import for_each_tile, row_span
from taichi_svo.kernels.voxelize import brick_index, in_region, voxel_rank


@ti.func
def _cross_tile(
    corners: Value, shift: Value, low: Value, high: Value, tile: Value, _: Value, target: Value
) -> None:
    table, windings, crossings, size, floor = ti.static(target)
    a, b, c = ti.static(corners)
    wide_shift = ti.i64(shift)
    centre = (2 * ti.cast(low, ti.i64) + 1) << (wide_shift - 1)
    x = ti.Vector([a[0], b[0], c[0]]) - centre[0]
    y = ti.Vector([a[1], b[1], c[1]]) - centre[1]
    z = ti.Vector([a[2], b[2], c[2]]) - (ti.i64(floor) << wide_shift)
    dx, dy = edges_of(x), edges_of(y)
    normal = area_normal(dx, dy, edges_of(z))
    if normal[2] != 0:
        sign = normal[2] >> 63 | 1
        normal *= sign
        along_x, along_y = -sign * dy, sign * dx
        # A centre on an edge counts as moved a little along x, and far less along y. Of two
        # triangles that share the edge, exactly one then has it.
        excluded = ti.cast(ti.select(along_x != 0, along_x, along_y) < 0, ti.i64)
        constant = (-along_x * x - along_y * y - excluded) >> wide_shift
        offset, _inexact = plane_offset(normal, ti.Vector([x[0], y[0], z[0]]), wide_shift)
        first = tile * tile[2]
        last = ti.min(high - low, first + tile[2] - 1)
        for j in range(first[1], last[1] + 1):
            terms = along_y * j + constant
            from_i, to_i = row_span(along_x, terms, first[0], last[0])
            for i in range(from_i, to_i + 1):
                inside = along_x * i + terms
                rise = offset - normal[0] * i - normal[1] * j
                if ((inside[0] | inside[1] | inside[2]) >= 0) & (rise < normal[2] * size):
                    if rise < 0:
                        windings[(low[1] + j) * size + low[0] + i] += ti.i32(sign)
                    else:
                        key = local_key(low[0] + i, low[1] + j, ti.i32(rise // normal[2]))
                        crossings[voxel_rank(table, key)] += ti.i32(sign)


@kernel
def count_crossings(
    rows: I32s,
    width: ti.i32,
    count: ti.i32,
    x: ti.i32,
    y: ti.i32,
    z: ti.i32,
    size: ti.i32,
    depth: ti.i32,
    tile_height: ti.i32,
    large: I32s,
    brick_starts: I32s,
    occupied: U64s,
    masks: U64s,
    voxel_starts: I32s,
    windings: I32s,
    crossings: I32s,
) -> None:
    """Add the crossings under the region to ``windings``, and those in it to ``crossings``."""
    # The shaft starts one layer under the grid, where clipped triangles were flattened.
    corner, extent = ti.Vector([x, y, -1]), ti.Vector([size, size, z + size + 1])
    table = ti.static((brick_starts, occupied, masks, voxel_starts))
    target = ti.static((table, windings, crossings, size, z + 1))
    source = ti.static((rows, width, corner, extent, depth))
    for_each_tile((in_region, source, count), tile_height, large, _cross_tile, target)


@ti.func
def _filled_brick(
    mask: ti.u64, first_rank: ti.i32, column: Value, size: Value, windings: Value, crossings: Value
) -> ti.u64:
    side = ti.min(size, 4)
    filled = mask
    for j in range(side):
        for i in range(side):
            winding = windings[column + j * size + i]
            for k in range(side):
                bit = local_key(i, j, k)
                if mask >> ti.u64(bit) & ti.u64(1) != 0:
                    winding += crossings[first_rank + bits_below(mask, bit)]
                elif winding != 0:
                    filled |= ti.u64(1) << ti.u64(bit)
            windings[column + j * size + i] = winding
    return filled


@kernel
def fill_columns(
    size: ti.i32,
    brick_starts: I32s,
    occupied: U64s,
    masks: U64s,
    voxel_starts: I32s,
    windings: I32s,
    crossings: I32s,
    filled: U64s,
    inside: I32s,
) -> None:
    """Fill the surface bricks into ``filled``; flag other inner bricks, by key, in ``inside``."""
    across = (size + 3) >> 2
    ti.loop_config(block_dim=64)
    for item in range(across * across):
        x, y = item % across, item // across
        column = 4 * (y * size + x)
        for pair in range((across + 1) >> 1):
            # Two bricks, one on the other, share a word of `inside`.
            lower, flags = local_key(x, y, 2 * pair), 0
            present = occupied[lower >> 6]
            for upper in range(ti.min(across, 2)):
                key = lower + 4 * upper
                if present >> ti.u64(key & 63) & ti.u64(1) != 0:
                    brick = brick_index(brick_starts, occupied, key)
                    filled[brick] = _filled_brick(
                        masks[brick], voxel_starts[brick], column, size, windings, crossings
                    )
                elif windings[column] != 0:
                    flags |= 1 << (key & 31)
            if flags != 0:
                ti.atomic_or(inside[lower >> 5], flags)
