"""Look up bricks among the entries of a chunk, and move voxels a step along an axis."""

from taichi_svo.core.bricks import LAYERS
from taichi_svo.core.chunk import Chunk
from taichi_svo.kernels.bits import has_bit
from taichi_svo.kernels.morton import local_key, morton_encode
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import I32s, I64s, IVec3, U64s, i32, i64, ti, u64
from taichi_svo.runtime.scratch import Scratch

LAYER_MASKS = LAYERS.tolist()


@func
def last_at_most(keys: I64s, count: i32, key: i64) -> i32:
    """Return the place of the last of some ascending keys that is at most this one, or -1."""
    low, size = -1, count + 1
    while size > 1:
        half = size >> 1
        low = ti.select(keys[low + half] <= key, low + half, low)
        size -= half
    return low


@func
def step_up(mask: u64, axis: int) -> u64:
    """Move each voxel of a brick one step along an axis. Those in its last layer are lost."""
    first, second, third, _ = ti.static(LAYER_MASKS[axis])
    return ((mask & ti.u64(first | third)) << (1 << axis)) | (
        (mask & ti.u64(second)) << (7 << axis)
    )


@func
def step_down(mask: u64, axis: int) -> u64:
    _, second, third, last = ti.static(LAYER_MASKS[axis])
    return ((mask & ti.u64(second | last)) >> (1 << axis)) | ((mask & ti.u64(third)) >> (7 << axis))


@func
def from_below(own: u64, below: u64, axis: int) -> u64:
    """Return the voxels of a brick whose lower neighbour is set, there or in the brick below."""
    return step_up(own, axis) | ((below & ti.u64(LAYER_MASKS[axis][3])) >> (9 << axis))


@func
def from_above(own: u64, above: u64, axis: int) -> u64:
    return step_down(own, axis) | ((above & ti.u64(LAYER_MASKS[axis][0])) << (9 << axis))


@record
class Entries:
    """The geometry of a chunk."""

    keys: I64s
    masks: U64s
    spans: I32s
    count: i32

    @classmethod
    def of(cls, chunk: Chunk, scratch: Scratch, name: str) -> "Entries":
        return cls(
            scratch.upload(f"{name} keys", chunk.keys),
            scratch.upload(f"{name} masks", chunk.masks),
            scratch.upload(f"{name} spans", chunk.spans),
            len(chunk.keys),
        )

    @func
    def mask(self, brick: IVec3) -> u64:
        """Return the mask of the brick at these coordinates, which may lie outside the grid."""
        key, mask = morton_encode(brick), ti.u64(0)
        entry = last_at_most(self.keys, self.count, key)
        if (entry >= 0) & (brick.min() >= 0):
            if (key - self.keys[entry]) >> ti.i64(3 * self.spans[entry]) == 0:
                mask = self.masks[entry]
        return mask

    @func
    def has(self, voxel: IVec3) -> i32:
        return has_bit(self.mask(voxel >> 2), local_key(voxel.x & 3, voxel.y & 3, voxel.z & 3))
