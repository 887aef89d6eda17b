"""Rasterize a partition's triangles into its store, and extract the occupied bricks."""

from taichi_svo.kernels.bits import count_bits, joined, lowest_wide_bit
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import Flag, Halves, I32s, I64s, U64s, i32, ti
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.rasterize import rasterize
from taichi_svo.voxelize.kernels.stores import BLOCK_BRICKS, SparseStore, Store
from taichi_svo.voxelize.kernels.tiles import Chosen, for_each_tile

SAVED_WITH = SparseStore


@kernel
def mark_others(region: Region, others: I32s, large: I32s, store: Store) -> None:
    """Set the voxels of the triangles that are listed in ``others``."""
    for_each_tile(Chosen(region, others[0], others), large, rasterize, store)


@kernel
def count_bricks(
    store: Store, groups: i32, group_blocks: i32, tallies: I32s, occupied: U64s
) -> None:
    """Count into ``tallies`` the bricks in each group of blocks, and then the voxels in each."""
    ti.loop_config(block_dim=block_size(8))
    for group in range(groups):
        bricks, voxels = 0, 0
        for block in range(group * group_blocks, (group + 1) * group_blocks):
            present = ti.u64(0)
            if store.is_used(block):
                for brick in range(BLOCK_BRICKS):
                    mask = store.mask((block << 6) | brick)
                    present |= ti.u64(mask != 0) << ti.u64(brick)
                    voxels += count_bits(mask)
                bricks += count_bits(present)
            occupied[block] = present
        tallies[group] = bricks
        tallies[groups + group] = voxels


@kernel
def extract_bricks(
    store: Store,
    groups: i32,
    group_blocks: i32,
    tallies: I32s,
    first_key: Halves,
    keep: Flag,
    keys: I64s,
    table: BlockTable,
) -> None:
    """Empty the store, into the arrays if ``keep``. ``tallies`` has been scanned."""
    ti.loop_config(block_dim=block_size(8))
    for group in range(groups):
        index, rank = tallies[group], tallies[groups + group] - tallies[groups]
        for block in range(group * group_blocks, (group + 1) * group_blocks):
            if store.is_used(block):
                table.brick_starts[block] = index
                rest = table.occupied[block] * ti.u64(keep)
                while rest != 0:
                    brick = (block << 6) | lowest_wide_bit(rest)
                    mask = store.mask(brick)
                    keys[index] = joined(first_key) + brick
                    table.masks[index], table.voxel_starts[index] = mask, rank
                    index += 1
                    rank += count_bits(mask)
                    rest &= rest - ti.u64(1)
                store.clear(block)
