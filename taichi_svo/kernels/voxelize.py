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
from taichi_svo.kernels.rasterize import note_if_large, rasterize, work_count, work_item
from taichi_svo.kernels.runtime import Halves, I32s, I64s, U64s, Value, ivec3, ti


@untyped_func
def triangle_in_region(
    rows: Value, start: ti.i32, corner: Value, size: Value, depth: Value
) -> tuple[ivec3, ivec3, ivec3, ivec3, ivec3]:
    """A row's three corners and its first and last voxel, all relative to the region."""
    shift = LATTICE_BITS - depth
    a, b, c = three_at(rows, start), three_at(rows, start + 3), three_at(rows, start + 6)
    low, high = voxel_range(a, b, c, shift, (1 << depth) - 1)
    origin = corner << shift
    return (
        a - origin,
        b - origin,
        c - origin,
        ti.max(low - corner, 0),
        ti.min(high - corner, size - 1),
    )


@ti.func
def for_each_tile(
    triangles: Value, region: Value, large: Value, visit: Value, target: Value
) -> None:
    """Call ``visit(corners, shift, low, high, tile, triangle, target)``, in parallel."""
    rows, width, count = ti.static(triangles)
    corner, size, depth, tile_height = ti.static(region)
    large[0] = 0
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for triangle in range(count):
        _, _, _, low, high = triangle_in_region(rows, triangle * width, corner, size, depth)
        note_if_large(large, triangle, high - low, tile_height)
    ti.loop_config(block_dim=32)
    for item in range(work_count(large, count, tile_height)):
        triangle, tile = work_item(item, large, count, tile_height)
        a, b, c, low, high = triangle_in_region(rows, triangle * width, corner, size, depth)
        extent = high - low
        if (extent[0] | extent[1] | extent[2]) >= 0:
            visit((a, b, c), LATTICE_BITS - depth, low, high, tile, triangle, target)


@ti.func
def _merge(store: Value, word: Value, bits: Value) -> None:
    if bits != 0:
        store.merge(word, bits)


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
    region = ti.static((ti.Vector([x, y, z]), size, depth, tile_height))
    for_each_tile((rows, width, count), region, large, _mark_tile, store)


@ti.func
def _brick_mask(store: Value, brick: ti.i32) -> ti.u64:
    return ti.u64(store.words[2 * brick]) | ti.u64(store.words[2 * brick + 1]) << 32


@kernel
def count_bricks(store: Value, blocks: ti.i32, tallies: I32s) -> None:
    """``tallies`` gets each block's brick count, then each block's voxel count."""
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for block in range(blocks):
        bricks, voxels = 0, 0
        if store.is_used(block):
            for brick in range(64 * block, 64 * block + 64):
                found = count_bits(_brick_mask(store, brick))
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
                mask = _brick_mask(store, 64 * block + brick)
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
def voxel_rank(table: Value, key: ti.i32) -> ti.i32:
    """Where a voxel that is set stands in its chunk, given its key in the region."""
    tallies, occupied, masks, voxel_starts = ti.static(table)
    brick = tallies[key >> 12] + bits_below(occupied[key >> 12], key >> 6 & 63)
    return voxel_starts[brick] + bits_below(masks[brick], key & 63)
