"""Find the exact share of each surface voxel that is inside, in integers.

A column's *cover* is the share of its cross-section that is inside at some height. Each triangle is
cut into a *piece* for each voxel. A piece changes the cover by its signed shadow from there on up,
and gives its own voxel that shadow times the mean way to the ceiling:

    +-------+     cover 1
    |#####/ |     The piece faces down, and has a shadow of 1/2 with a mean way of 1/2 above it.
    |####/  |     So the voxel has the cover under it, 1/2, and 1/4 more.
    +-------+     cover 1/2
"""

from taichi_svo.kernels.bits import bits_below, has_bit
from taichi_svo.kernels.morton import local_key
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, I32s, Vector, f32, i32, i64, ti
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.tiles import Tile, Triangle, for_each_tile

_WHOLE_BITS = 23  # Sums count in so many binary places, and so do not depend on their order.
_FINER_BITS = 6  # Pieces are cut on a finer lattice. Two of its lengths multiply within an i64.
_MOST_CORNERS = 9


@record
class Sums:
    """The sums of the pieces in and under a cube that is ``size`` voxels wide."""

    table: BlockTable
    size: i32
    floors: I32s  # the cover of each column at the cube's floor
    steps: I32s  # for each surface voxel, its change of the cover, and its own share


@record
class _Target:
    sums: Sums
    floor: i32  # the layer of the region at which the cube starts
    layers: i32


@func
def _between(corners: Vector, count: i32, axis: int, low: i64, high: i64) -> tuple[Vector, i32]:
    """Cut a convex polygon down to a slab."""
    kept, size = ti.Matrix.zero(ti.i64, _MOST_CORNERS, 3), 0
    for corner in range(count):
        start, end = (
            _corner(corners, corner),
            _corner(corners, ti.select(corner + 1 < count, corner + 1, 0)),
        )
        rises = start[axis] < end[axis]
        # An edge is measured from its lower end, so that both its triangles get the same points.
        lower, way = ti.select(rises, start, end), ti.select(rises, end - start, start - end)
        for turn in range(3):
            plane, point = ti.select((turn == 1) == rises, low, high), start
            is_kept = (low <= start[axis]) & (start[axis] <= high)
            if turn > 0:
                is_kept = (lower[axis] < plane) & (plane < lower[axis] + way[axis])
                if is_kept:
                    point = lower + ti.raw_div(way * (plane - lower[axis]), way[axis])
            if is_kept & (size < _MOST_CORNERS):
                for column in ti.static(range(3)):
                    kept[size, column] = point[column]
                size += 1
    return kept, size


@func
def _corner(corners: Vector, corner: i32) -> Vector:
    return ti.Vector([corners[corner, axis] for axis in ti.static(range(3))])


@func
def _voxels_of(corners: Vector, count: i32, axis: int, bits: i64) -> tuple[i32, i32]:
    """Return the first and the last voxel that a polygon reaches along an axis."""
    first, last = 1 << 30, -(1 << 30)
    for corner in range(count):
        voxel = ti.i32(corners[corner, axis] >> bits)
        first, last = ti.min(first, voxel), ti.max(last, voxel)
    return first, last


@func
def _measured(corners: Vector, count: i32, voxel: Vector, bits: i64) -> tuple[i32, i32]:
    """Return a polygon's shadow, and that times its mean way to a voxel's ceiling."""
    origin, scale = ti.cast(voxel, ti.i64) << bits, 1 / ti.f32(ti.i64(1) << bits)
    a, shadow, share = ti.cast(_corner(corners, 0) - origin, ti.f32) * scale, 0.0, 0.0
    for corner in range(2, count):
        b = ti.cast(_corner(corners, corner - 1) - origin, ti.f32) * scale
        c = ti.cast(_corner(corners, corner) - origin, ti.f32) * scale
        area = (c - a).xy.cross((b - a).xy) * (1 << (_WHOLE_BITS - 1))
        shadow, share = shadow + area, share + area * (1 - (a.z + b.z + c.z) / 3)
    return ti.round(shadow, ti.i32), ti.round(ti.select(voxel.z < 0, 0.0, share), ti.i32)


@func
def _add_piece(sums: Sums, voxel: Vector, shadow: i32, share: i32) -> None:
    key = local_key(voxel.x, voxel.y, ti.max(voxel.z, 0))
    if voxel.z < 0:
        sums.floors[voxel.y * sums.size + voxel.x] += shadow
    elif sums.table.has_brick(key >> 6):
        if has_bit(sums.table.masks[sums.table.brick_index(key >> 6)], key & 63):
            rank = sums.table.voxel_rank(key)
            sums.steps[2 * rank] += shadow
            sums.steps[2 * rank + 1] += share


@func
def _cut_column(target: _Target, column: Vector, count: i32, x: i32, y: i32, bits: i64) -> None:
    """Shadows are differences of rounded totals, so it does not matter where a cube begins."""
    first, last = _voxels_of(column, count, 2, bits)
    before = 0
    # The layer -1 stands for all that is under the cube.
    for z in range(ti.max(first, -1), ti.min(ti.max(last, -1) + 1, target.layers)):
        voxel, total, share = ti.Vector([x, y, z]), 0, 0
        for turn in range(1 + (z > first)):  # All up to the voxel's ceiling, and then its piece.
            piece, corners = column, count
            if (z < last) | (turn == 1):
                bottom = ti.select(turn == 0, ti.i64(-1) << 40, ti.i64(z) << bits)
                piece, corners = _between(column, count, 2, bottom, ti.i64(z + 1) << bits)
            shadow, share_so_far = _measured(piece, corners, voxel, bits)
            total, share = ti.select(turn == 0, shadow, total), share_so_far
        _add_piece(target.sums, voxel, total - before, share)
        before = total


@func
def _cut_tile(triangle: Triangle, tile: Tile, target: _Target) -> None:
    bits, whole = ti.i64(triangle.shift + _FINER_BITS), ti.Matrix.zero(ti.i64, _MOST_CORNERS, 3)
    floor, width = ti.Vector([0, 0, target.floor << triangle.shift]), ti.i64(1) << bits
    for corner, point in ti.static(enumerate((triangle.a, triangle.b, triangle.c))):
        whole[corner, :] = ti.cast(point - floor, ti.i64) << _FINER_BITS
    first = triangle.low.xy + ti.Vector([tile.column, tile.row]) * tile.width
    last = ti.min(triangle.high.xy, first + tile.width - 1)
    ab, ac = ti.cast(triangle.b - triangle.a, ti.i64), ti.cast(triangle.c - triangle.a, ti.i64)
    for y in range(first.y, ti.select(ab.xy.cross(ac.xy) != 0, last.y + 1, 0)):
        row, in_row = _between(whole, 3, 1, y * width, (y + 1) * width)
        from_x, to_x = _voxels_of(row, in_row, 0, bits)
        for x in range(ti.max(from_x, first.x), ti.min(to_x, last.x) + 1):
            column, in_column = _between(row, in_row, 0, x * width, (x + 1) * width)
            _cut_column(target, column, in_column, x, y, bits)


@kernel
def add_pieces(cube: Region, large: I32s, sums: Sums) -> None:
    bottom, extent, layers = cube.with_all_under()
    region = Region(cube.batch, cube.depth, cube.last, bottom, extent)
    for_each_tile(region, large, _cut_tile, _Target(sums, cube.corner.z + 1, layers))


@kernel
def climb_columns(sums: Sums, sign: f32, shares: F32s) -> None:
    """Write each surface voxel's share, times a sign. Overlapping parts give 1 at most."""
    ti.loop_config(block_dim=block_size(1024))
    for column in range(sums.size * sums.size):
        x, y, cover = column % sums.size, column // sums.size, sums.floors[column]
        for level in range((sums.size + 3) >> 2):
            brick = local_key(x >> 2, y >> 2, level)
            if sums.table.has_brick(brick):
                index = sums.table.brick_index(brick)
                mask, first = sums.table.masks[index], sums.table.voxel_starts[index]
                for z in range(4):
                    bit = local_key(x & 3, y & 3, z)
                    if has_bit(mask, bit):
                        rank = first + bits_below(mask, bit)
                        share = ti.abs(cover + sums.steps[2 * rank + 1]) / (1 << _WHOLE_BITS)
                        shares[rank] = sign * ti.min(ti.max(share, 1e-30 * (sign < 0)), 1.0)
                        cover += sums.steps[2 * rank]
