"""Fill solids by the winding number at each voxel's centre, counted along z.

A crossing always lies in a surface voxel, so it is stored at that voxel's rank, and the cost
follows the surface. ``windings`` holds one number for each column of the region.

The low 16 bits of a voxel's ``crossings`` sum them all, and the high ones those under its centre.
"""

from taichi_svo.kernels.bits import bits_below, has_bit, none_negative, reread
from taichi_svo.kernels.morton import local_key
from taichi_svo.kernels.overlap import area_normal, edges_of, plane_offset
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import Flag, I32s, U64s, i32, ti, u64
from taichi_svo.runtime.target import atomic_block_size
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.tiles import Tile, Triangle, for_each_tile, row_span

_BOTH_BRICKS = 0b10001  # a brick and the one above it


@record
class Counts:
    """The crossings of the columns of a cube that is ``size`` voxels wide."""

    table: BlockTable
    size: i32
    windings: I32s  # for each column, the sum of those below the part that is yet to be filled
    crossings: I32s  # for each surface voxel, the sum of those in it
    overlaps: I32s  # one flag, which is set if a centre lies inside twice


@record
class _CrossingTarget:
    counts: Counts
    floor: i32  # the layer of the region at which the cube starts
    layers: i32  # the layers of the cube that lie within the grid


@func
def _cross_tile(triangle: Triangle, tile: Tile, target: _CrossingTarget) -> None:
    counts, low, shift = target.counts, triangle.low, ti.i64(triangle.shift)
    # Measure from the centre of the box's first column, at the cube's floor.
    centre = (2 * ti.cast(low, ti.i64) + 1) << (shift - 1)
    x, y = triangle.coordinate(0) - centre[0], triangle.coordinate(1) - centre[1]
    z = triangle.coordinate(2) - (ti.i64(target.floor) << shift)
    dx, dy = edges_of(x), edges_of(y)
    normal = area_normal(dx, dy, edges_of(z))
    if normal[2] != 0:
        sign = (normal[2] >> 63) | 1
        normal *= sign
        along_x, along_y = -sign * dy, sign * dx
        # A centre on an edge counts as moved a little along x, and far less along y. Of two
        # triangles that share the edge, exactly one then has it.
        excluded = ti.cast(ti.select(along_x != 0, along_x, along_y) < 0, ti.i64)
        constant = (-along_x * x - along_y * y - excluded) >> shift
        point = ti.Vector([x[0], y[0], z[0]])
        offset, _inexact = plane_offset(normal, point, shift)
        product = ti.cast(normal, ti.u64) * ti.cast(point, ti.u64)
        lost_half = ti.i64((product[0] + product[1] + product[2]) >> ti.u64(shift - 1)) & 1
        first = ti.Vector([tile.column, tile.row]) * tile.width
        last = ti.min(triangle.high.xy - low.xy, first + tile.width - 1)
        for j in range(first[1], last[1] + 1):
            terms = along_y * j + constant
            from_i, to_i = row_span(along_x, terms, first[0], last[0])
            for i in range(from_i, to_i + 1):
                rise = offset - normal[0] * i - normal[1] * j  # the crossing's layer, times nz
                if none_negative(along_x * i + terms) & (rise < normal[2] * target.layers):
                    if rise < 0:
                        counts.windings[(low[1] + j) * counts.size + low[0] + i] += ti.i32(sign)
                    else:
                        layer = rise // normal[2]
                        is_under = 2 * (rise - layer * normal[2]) + lost_half < normal[2]
                        rank = counts.table.voxel_rank(local_key(low[0] + i, low[1] + j, layer))
                        counts.crossings[rank] += ti.i32(sign) * (1 + (ti.i32(is_under) << 16))


@kernel
def count_crossings(cube: Region, large: I32s, counts: Counts) -> None:
    """Add the crossings under a cube to the windings, and those in it to its voxels."""
    bottom, extent, layers = cube.with_all_under()
    region = Region(cube.batch, cube.depth, cube.last, bottom, extent)
    for_each_tile(region, large, _cross_tile, _CrossingTarget(counts, cube.corner.z + 1, layers))


@func
def _filled_brick(counts: Counts, index: i32, first_column: i32) -> u64:
    """Climb the 16 columns of one surface brick, and find the centres that are inside."""
    mask, first_rank = counts.table.masks[index], counts.table.voxel_starts[index]
    side, filled, deepest = ti.min(counts.size, 4), ti.u64(0), 0
    for j in range(side):
        for i in range(side):
            column = first_column + j * counts.size + i
            winding = reread(counts.windings, column)
            for k in range(side):
                bit, at_centre = local_key(i, j, k), winding
                if has_bit(mask, bit):
                    both = counts.crossings[first_rank + bits_below(mask, bit)]
                    total = (both << 16) >> 16
                    at_centre += (both - total) >> 16
                    winding += total
                filled |= ti.u64(at_centre != 0) << ti.u64(bit)
                deepest = ti.max(deepest, ti.abs(at_centre))
            counts.windings[column] = winding
    if deepest > 1:
        counts.overlaps[0] = 1
    return filled


@kernel
def fill_columns(counts: Counts, with_surface: Flag, filled: U64s, inside: I32s) -> None:
    """Fill the surface bricks into ``filled``; flag other inner bricks, by key, in ``inside``."""
    across = (counts.size + 3) >> 2
    ti.loop_config(block_dim=atomic_block_size(64))
    for item in range(across * across):
        x, y = item % across, item // across
        first_column = 4 * (y * counts.size + x)
        column = local_key(x, y, 0)
        for pair in range((across + 1) >> 1):
            # Two bricks, one on the other, share a word of `inside`.
            lower, flags = column | local_key(0, 0, 2 * pair), 0
            near = (counts.table.occupied[lower >> 6] >> ti.u64(lower & 63)) & _BOTH_BRICKS
            is_outside = (near == 0) & (reread(counts.windings, first_column) == 0)
            for upper in range(ti.select(is_outside, 0, ti.min(across, 2))):
                key = lower + 4 * upper
                if counts.table.has_brick(key):
                    index = counts.table.brick_index(key)
                    surface = counts.table.masks[index] * ti.u64(with_surface)
                    filled[index] = _filled_brick(counts, index, first_column) | surface
                elif reread(counts.windings, first_column) != 0:
                    flags |= 1 << (key & 31)
            if flags != 0:
                ti.atomic_or(inside[lower >> 5], flags)
