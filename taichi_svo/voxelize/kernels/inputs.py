"""What the voxelizer's kernels read: a batch of triangle records, and a chunk's block table."""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.kernels.bits import bits_below, has_bit, three_at
from taichi_svo.kernels.overlap import voxel_range
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import I32s, IVec3, U64s, i32, ti
from taichi_svo.voxelize.kernels.tiles import Triangle


@record
class RecordBatch:
    """`triangle_records`, seen from the region of ``extent`` voxels at ``corner``."""

    records: I32s
    width: i32
    count: i32
    depth: i32
    last: IVec3  # the last voxel of the grid
    corner: IVec3
    extent: IVec3 | i32

    @func
    def triangle(self, index: i32) -> Triangle:
        shift, start = LATTICE_BITS - self.depth, index * self.width
        a, b = three_at(self.records, start), three_at(self.records, start + 3)
        c = three_at(self.records, start + 6)
        low, high = voxel_range(a, b, c, shift, self.last)
        whole_box = high - low + 1
        low = ti.max(low - self.corner, 0)
        high = ti.min(ti.min(high, self.last) - self.corner, self.extent - 1)
        origin = self.corner << shift
        a, b, c = a - origin, b - origin, c - origin
        return Triangle(index, a, b, c, shift, low, high, whole_box)


@record
class BlockTable:
    """Finds where a brick or a voxel stands in a chunk, given its key in the region."""

    occupied: U64s  # for each block, a bit for each of its bricks
    brick_starts: I32s  # for each occupied block, the index of its first brick
    masks: U64s  # for each brick of the chunk
    voxel_starts: I32s  # for each brick of the chunk, the rank of its first voxel

    @func
    def has_brick(self, brick: i32) -> i32:
        return has_bit(self.occupied[brick >> 6], brick & 63)

    @func
    def brick_index(self, brick: i32) -> i32:
        return self.brick_starts[brick >> 6] + bits_below(self.occupied[brick >> 6], brick & 63)

    @func
    def voxel_rank(self, voxel: i32) -> i32:
        index = self.brick_index(voxel >> 6)
        return self.voxel_starts[index] + bits_below(self.masks[index], voxel & 63)
