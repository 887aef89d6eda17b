"""Find the lowest-numbered triangle that sets each voxel, by rasterizing once more."""

from taichi_svo.kernels.bits import lowest_bit
from taichi_svo.kernels.decorators import kernel
from taichi_svo.kernels.rasterize import rasterize
from taichi_svo.kernels.runtime import I32s, U64s, Value, ti
from taichi_svo.kernels.voxelize import for_each_tile, voxel_rank

NO_OWNER = 2**31 - 1


@ti.func
def _claim(target: Value, word: Value, bits: Value) -> None:
    table, owners, triangle = ti.static(target)
    rest = bits
    while rest != 0:
        rank = voxel_rank(table, 32 * word + lowest_bit(rest))
        ti.atomic_min(owners[rank], triangle)
        rest &= rest - ti.u32(1)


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
    tallies: I32s,
    occupied: U64s,
    masks: U64s,
    voxel_starts: I32s,
    owners: I32s,
    first: ti.i32,
) -> None:
    """Lower each voxel's owner to the triangles that set it, which are numbered from ``first``."""
    region = ti.static((ti.Vector([x, y, z]), size, depth, tile_height))
    target = ti.static(((tallies, occupied, masks, voxel_starts), owners, first))
    for_each_tile((rows, width, count), region, large, _claim_tile, target)
