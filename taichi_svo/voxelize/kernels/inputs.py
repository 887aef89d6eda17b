"""The arguments that the voxelizer's kernels share: triangles, a region and a block table."""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.kernels.bits import bits_below, has_bit, three_at
from taichi_svo.kernels.overlap import voxel_range
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import I32s, IVec3, U64s, i32, ti
from taichi_svo.voxelize.kernels.tiles import Triangle


@record
class DeviceBatch:
    """Some `triangle_records`, one after another."""

    records: I32s
    width: i32
    count: i32
    first_triangle: i32 = 0  # This is its place in the bin or the mesh.

    @func
    def points(self, triangle: i32) -> tuple[IVec3, IVec3, IVec3]:
        start = triangle * self.width
        a, b = three_at(self.records, start), three_at(self.records, start + 3)
        return a, b, three_at(self.records, start + 6)


@record
class Region:
    """A batch of triangles, seen from the box of ``extent`` voxels at ``corner``."""

    batch: DeviceBatch
    depth: i32
    last: IVec3  # This is the last voxel of the grid.
    corner: IVec3
    extent: IVec3

    @property
    def count(self) -> i32:
        return self.batch.count

    @func
    def with_all_under(self) -> tuple[IVec3, IVec3, i32]:
        """Return a corner and an extent that reach further down, and its own layers in the grid.

        They reach one layer under the grid, where clipped triangles were flattened.
        """
        bottom = ti.Vector([self.corner.x, self.corner.y, -1])
        layers = ti.min(self.extent.z, self.last.z + 1 - self.corner.z)
        return bottom, self.extent + self.corner - bottom, layers

    @func
    def triangle(self, index: i32) -> Triangle:
        shift = LATTICE_BITS - self.depth
        a, b, c = self.batch.points(index)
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
