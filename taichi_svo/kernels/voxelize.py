"""Rasterize a partition's triangles into its store, and extract the occupied bricks.

Extraction also fills a *block table* that finds any voxel's rank in the chunk:
``occupied[block]`` has a bit for each brick, ``brick_starts[block]`` is the index of an occupied
block's first brick, and ``voxel_starts[brick]`` is the rank of a brick's first voxel.
"""

from taichi_svo.grid import LATTICE_BITS
from taichi_svo.kernels.bits import bits_below, count_bits, joined, lowest_wide_bit, three_at
from taichi_svo.kernels.decorators import kernel, untyped_func
from taichi_svo.kernels.overlap import voxel_range
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.rasterize import rasterize
from taichi_svo.kernels.runtime import Halves, I32s, I64s, U64s, Value, ivec3, ti
from taichi_svo.kernels.tiles import for_each_tile


@untyped_func
def in_region(source: Value, triangle: ti.i32) -> tuple[ivec3, ivec3, ivec3, ti.i32, ivec3, ivec3]:
    """A row's three corners, the shift, and its first and last voxel, relative to the region."""
    rows, width, corner, size, depth = ti.static(source)
    shift, start = LATTICE_BITS - depth, triangle * width
    a, b, c = three_at(rows, start), three_at(rows, start + 3), three_at(rows, start + 6)
    low, high = voxel_range(a, b, c, shift, (1 << depth) - 1)
    low, high = ti.max(low - corner, 0), ti.min(high - corner, size - 1)
    origin = corner << shift
    return a - origin, b - origin, c - origin, shift, low, high


@ti.func
def _merge(store: Value, brick: Value, mask: Value) -> None:
    store.merge(brick, mask)


@ti.func
def _mark_tile(
    corners: Value, shift: Value, low: Value, high: Value, tile: Value, _: Value, store: Value
) -> None:
    rasterize(corners, shift, low, high, tile, _merge, store)


@kernel
def mark_voxels(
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
    store: Value,
) -> None:
    """Set the voxels of ``count`` triangles in the cube of ``size`` voxels at (x, y, z)."""
    source = ti.static((rows, width, ti.Vector([x, y, z]), size, depth))
    for_each_tile((in_region, source, count), tile_height, large, _mark_tile, store)


@kernel
def count_bricks(store: Value, groups: ti.i32, span: ti.i32, tallies: I32s, occupied: U64s) -> None:
    """``tallies`` gets the bricks in each group of ``span`` blocks, then the voxels in each."""
    ti.loop_config(block_dim=ti.static(block_size(8)))
    for group in range(groups):
        bricks, voxels = 0, 0
        for block in range(group * span, group * span + span):
            present = ti.u64(0)
            if store.is_used(block):
                for brick in range(64):
                    mask = store.mask(block, brick)
                    present |= ti.u64(mask != 0) << ti.u64(brick)
                    voxels += count_bits(mask)
                bricks += count_bits(present)
            occupied[block] = present
        tallies[group] = bricks
        tallies[groups + group] = voxels


@kernel
def extract_bricks(
    store: Value,
    groups: ti.i32,
    span: ti.i32,
    tallies: I32s,
    occupied: U64s,
    first_key: Halves,
    keep: ti.i32,
    keys: I64s,
    masks: U64s,
    brick_starts: I32s,
    voxel_starts: I32s,
) -> None:
    """Empty the store, into the arrays if ``keep``. ``tallies`` has been scanned."""
    ti.loop_config(block_dim=ti.static(block_size(8)))
    for group in range(groups):
        index, rank = tallies[group], tallies[groups + group] - tallies[groups]
        for block in range(group * span, group * span + span):
            if occupied[block] != 0:
                brick_starts[block] = index
                key, rest = joined(first_key) + 64 * block, occupied[block] * ti.u64(keep)
                while rest != 0:
                    brick = lowest_wide_bit(rest)
                    mask = store.mask(block, brick)
                    keys[index], masks[index], voxel_starts[index] = key + brick, mask, rank
                    index += 1
                    rank += count_bits(mask)
                    rest &= rest - ti.u64(1)
                store.clear(block)


@ti.func
def brick_index(brick_starts: Value, occupied: Value, brick: ti.i32) -> ti.i32:
    """Where an occupied brick stands in its chunk, given its key in the region."""
    return brick_starts[brick >> 6] + bits_below(occupied[brick >> 6], brick & 63)


@ti.func
def voxel_rank(table: Value, key: ti.i32) -> ti.i32:
    """Where a voxel that is set stands in its chunk, given its key in the region."""
    brick_starts, occupied, masks, voxel_starts = ti.static(table)
    brick = brick_index(brick_starts, occupied, key >> 6)
    return voxel_starts[brick] + bits_below(masks[brick], key & 63)
