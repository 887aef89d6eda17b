"""The bit grid of one partition: brick masks indexed by Morton key, in blocks of 16**3 voxels.

Walking the blocks in order yields sorted keys, so nothing is ever sorted.
"""

from taichi_svo.chunks import BLOCK_HEIGHT
from taichi_svo.kernels.program import finalize_fields, take_fields_builder
from taichi_svo.kernels.runtime import ti
from taichi_svo.kernels.tiles import REGION_HEIGHT

BLOCKS = 8 ** (REGION_HEIGHT - BLOCK_HEIGHT)
BLOCK_BRICKS = 64


@ti.data_oriented
class SparseStore:
    """A pointer SNode, for the CPU and CUDA."""

    def __init__(self) -> None:
        builder = take_fields_builder()
        self.masks = ti.field(ti.u64)
        self.blocks = builder.pointer(ti.i, BLOCKS)
        self.blocks.dense(ti.i, BLOCK_BRICKS).place(self.masks)
        finalize_fields(builder)

    @ti.func
    def merge(self, brick: ti.i32, mask: ti.u64) -> None:
        ti.atomic_or(self.masks[brick], mask)

    @ti.func
    def mask(self, block: ti.i32, brick: ti.i32) -> ti.u64:
        return self.masks[block << 6 | brick]

    @ti.func
    def is_used(self, block: ti.i32) -> ti.u1:
        return ti.is_active(self.blocks, block) != 0

    @ti.func
    def clear(self, block: ti.i32) -> None:
        ti.deactivate(self.blocks, ti.i32(block))


@ti.data_oriented
class PortableStore:
    """Plain arrays with a flag for each block, where sparse SNodes or wide atomics are missing."""

    def __init__(self) -> None:
        builder = take_fields_builder()
        self.halves = ti.field(ti.u32)
        self.used = ti.field(ti.i32)
        builder.dense(ti.i, 2 * BLOCKS * BLOCK_BRICKS).place(self.halves)
        builder.dense(ti.i, BLOCKS).place(self.used)
        finalize_fields(builder)

    @ti.func
    def merge(self, brick: ti.i32, mask: ti.u64) -> None:
        for half in ti.static(range(2)):
            bits = ti.u32(mask >> 32 * half)
            if bits != 0:
                ti.atomic_or(self.halves[2 * brick + half], bits)
        self.used[brick >> 6] = 1

    @ti.func
    def mask(self, block: ti.i32, brick: ti.i32) -> ti.u64:
        half = 2 * (block << 6 | brick)
        return ti.u64(self.halves[half]) | ti.u64(self.halves[half + 1]) << 32

    @ti.func
    def is_used(self, block: ti.i32) -> ti.u1:
        return self.used[block] != 0

    @ti.func
    def clear(self, block: ti.i32) -> None:
        self.used[block] = 0
        for half in range(2 * BLOCK_BRICKS):
            self.halves[2 * BLOCK_BRICKS * block + half] = ti.u32(0)
