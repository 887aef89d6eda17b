"""The bit grid of one partition: u32 words indexed by Morton key, in blocks of 16**3 voxels.

Walking the blocks in order yields sorted keys, so nothing is ever sorted.
"""

from taichi_svo.chunks import BLOCK_HEIGHT
from taichi_svo.kernels.program import finalize_fields, take_fields_builder
from taichi_svo.kernels.rasterize import REGION_HEIGHT
from taichi_svo.kernels.runtime import ti

BLOCKS = 8 ** (REGION_HEIGHT - BLOCK_HEIGHT)
BLOCK_WORD_BITS = 7
BLOCK_WORDS = 1 << BLOCK_WORD_BITS


@ti.data_oriented
class SparseStore:
    """A pointer SNode, for the CPU and CUDA."""

    def __init__(self) -> None:
        builder = take_fields_builder()
        self.words = ti.field(ti.u32)
        self.blocks = builder.pointer(ti.i, BLOCKS)
        self.blocks.dense(ti.i, BLOCK_WORDS).place(self.words)
        finalize_fields(builder)

    @ti.func
    def merge(self, word: ti.i32, bits: ti.u32) -> None:
        ti.atomic_or(self.words[word], bits)

    @ti.func
    def is_used(self, block: ti.i32) -> ti.u1:
        return ti.is_active(self.blocks, block) != 0

    @ti.func
    def clear(self, block: ti.i32) -> None:
        ti.deactivate(self.blocks, ti.i32(block))


@ti.data_oriented
class PortableStore:
    """Plain arrays with a flag for each block, for back ends without sparse SNodes."""

    def __init__(self) -> None:
        builder = take_fields_builder()
        self.words = ti.field(ti.u32)
        self.used = ti.field(ti.i32)
        builder.dense(ti.i, BLOCKS * BLOCK_WORDS).place(self.words)
        builder.dense(ti.i, BLOCKS).place(self.used)
        finalize_fields(builder)

    @ti.func
    def merge(self, word: ti.i32, bits: ti.u32) -> None:
        ti.atomic_or(self.words[word], bits)
        self.used[word >> BLOCK_WORD_BITS] = 1

    @ti.func
    def is_used(self, block: ti.i32) -> ti.u1:
        return self.used[block] != 0

    @ti.func
    def clear(self, block: ti.i32) -> None:
        self.used[block] = 0
        for word in range(BLOCK_WORDS):
            self.words[block * BLOCK_WORDS + word] = ti.u32(0)
