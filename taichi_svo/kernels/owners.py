"""Find the lowest-numbered triangle that sets each voxel, by rasterizing once more."""

from taichi_svo.kernels.bits import bits_below, lowest_wide_bit
from taichi_svo.kernels.decorators import kernel
from taichi_svo.kernels.rasterize import rasterize
from taichi_svo.kernels.runtime import I32s, U64s, Value, ti
from taichi_svo.kernels.tiles import for_each_tile
from taichi_svo.kernels.voxelize import brick_index, in_region

NO_OWNER = 2**31 - 1


@ti.func
def _claim(target: Value, brick: Value, mask: Value) -> None:
    table, owners, triangle = ti.static(target)
    brick_starts, occupied, masks, voxel_starts = ti.static(table)
    index, rest = brick_index(brick_starts, occupied, brick), mask
    first, present = voxel_starts[index], masks[index]
    while rest != 0:
        ti.atomic_min(owners[first + bits_below(present, lowest_wide_bit(rest))], triangle)
        rest &= rest - ti.u64(1)


@ti.func
def _claim_tile(
    corners: Value,
    shift: Value,
    low: Value,
    high: Value,
    tile: Value,
    triangle: Value,
    target: Value,
) -> None:
    table, owners, first = ti.static(target)
    rasterize(corners, shift, low, high, tile, _claim, (table, owners, first + triangle))


@kernel
def claim_voxels(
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
    owners: I32s,
    first: ti.i32,
) -> None:
    """Lower each voxel's owner to the triangles that set it, which are numbered from ``first``."""
    source = ti.static((rows, width, ti.Vector([x, y, z]), size, depth))
    target = ti.static(((brick_starts, occupied, masks, voxel_starts), owners, first))
    for_each_tile((in_region, source, count), tile_height, large, _claim_tile, target)
