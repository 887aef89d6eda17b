"""Rasterize a partition's triangles into its store, and extract the occupied bricks.

Extraction also fills a *block table* that finds any voxel's rank in the chunk:
``occupied[block]`` has a bit for each brick, ``tallies[block]`` is the index of the block's first
brick, and ``voxel_starts[brick]`` is the rank of a brick's first voxel.
"""

from taichi_svo.grid import LATTICE_BITS
from taichi_svo.kernels.bits import bits_below, count_bits, joined, three_at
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
def count_bricks(store: Value, blocks: ti.i32, tallies: I32s) -> None:
    """``tallies`` gets each block's brick count, then each block's voxel count."""
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for block in range(blocks):
        bricks, voxels = 0, 0
        if store.is_used(block):
            for brick in range(64 * block, 64 * block + 64):
                found = count_bits(store.mask(brick))
                bricks += ti.min(found, 1)
                voxels += found
        tallies[block] = bricks
        tallies[blocks + block] = voxels


@kernel
def extract_bricks(
    store: Value,
    blocks: ti.i32,
    tallies: I32s,
    first_key: Halves,
    keep: ti.i32,
    keys: I64s,
    masks: U64s,
    voxel_starts: I32s,
    occupied: U64s,
) -> None:
    """Empty the store, into the arrays if ``keep``. ``tallies`` has been scanned."""
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for block in range(blocks):
        present = ti.u64(0)
        if store.is_used(block):
            index = tallies[block]
            rank = tallies[blocks + block] - tallies[blocks]
            for brick in range(64 * keep):
                mask = store.mask(64 * block + brick)
                if mask != 0:
                    keys[index] = joined(first_key) + 64 * block + brick
                    masks[index] = mask
                    voxel_starts[index] = rank
                    present |= ti.u64(1) << ti.u64(brick)
                    index += 1
                    rank += count_bits(mask)
            store.clear(block)
        occupied[block] = present


@ti.func
def brick_index(tallies: Value, occupied: Value, brick: ti.i32) -> ti.i32:
    """Where an occupied brick stands in its chunk, given its key in the region."""
    return tallies[brick >> 6] + bits_below(occupied[brick >> 6], brick & 63)


@ti.func
def voxel_rank(table: Value, key: ti.i32) -> ti.i32:
    """Where a voxel that is set stands in its chunk, given its key in the region."""
    tallies, occupied, masks, voxel_starts = ti.static(table)
    brick = brick_index(tallies, occupied, key >> 6)
    return voxel_starts[brick] + bits_below(masks[brick], key & 63)
