"""The bit grid of one partition: brick masks indexed by Morton key, in blocks of 64 bricks.

Walking the blocks in order yields sorted keys, so nothing is ever sorted.
"""

from typing import TypeAlias

from taichi_svo.core.grid import BLOCK_HEIGHT, PARTITION_HEIGHT
from taichi_svo.runtime.decorators import func, holds_fields
from taichi_svo.runtime.language import i32, ti, u1, u64
from taichi_svo.runtime.target import target_arch

BLOCKS = 8 ** (PARTITION_HEIGHT - BLOCK_HEIGHT)
BLOCK_BRICKS = 64


@holds_fields
class SparseStore:
    """A pointer SNode, for the CPU and CUDA."""

    def __init__(self) -> None:
        from taichi_svo.runtime.program import finalize_fields, take_fields_builder

        builder = take_fields_builder()
        self.masks = ti.field(ti.u64)
        self.blocks = builder.pointer(ti.i, BLOCKS)
        self.blocks.dense(ti.i, BLOCK_BRICKS).place(self.masks)
        finalize_fields(builder)
        self.fields = [self.masks]

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        if ti.static(target_arch() == "cuda"):  # `activation` has activated the block.
            ti.no_activate(self.blocks)
        ti.atomic_or(self.masks[brick], mask)

    @func
    def mask(self, brick: i32) -> u64:
        return self.masks[brick]

    @func
    def is_used(self, block: i32) -> u1:
        return ti.is_active(self.blocks, block) != 0

    @func
    def clear(self, block: i32) -> None:
        ti.deactivate(self.blocks, ti.i32(block))


@holds_fields
class PortableStore:
    """Plain arrays with a flag for each block, where sparse SNodes or wide atomics are missing."""

    def __init__(self) -> None:
        from taichi_svo.runtime.program import finalize_fields, take_fields_builder

        builder = take_fields_builder()
        self.halves = ti.field(ti.u32)
        self.used = ti.field(ti.i32)
        builder.dense(ti.i, 2 * BLOCKS * BLOCK_BRICKS).place(self.halves)
        builder.dense(ti.i, BLOCKS).place(self.used)
        finalize_fields(builder)

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        for half in ti.static(range(2)):
            bits = ti.u32(mask >> (32 * half))
            if bits != 0:
                ti.atomic_or(self.halves[2 * brick + half], bits)
        self.used[brick >> 6] = 1

    @func
    def mask(self, brick: i32) -> u64:
        return ti.u64(self.halves[2 * brick]) | (ti.u64(self.halves[2 * brick + 1]) << 32)

    @func
    def is_used(self, block: i32) -> u1:
        return self.used[block] != 0

    @func
    def clear(self, block: i32) -> None:
        self.used[block] = 0
        for half in range(2 * BLOCK_BRICKS):
            self.halves[2 * BLOCK_BRICKS * block + half] = ti.u32(0)


Store: TypeAlias = SparseStore | PortableStore
