"""Move voxels by a whole number of steps, a brick at a time, as `shifting` describes."""

from taichi_svo.core.bricks import LAYERS
from taichi_svo.core.grid import BLOCK_HEIGHT
from taichi_svo.kernels.bits import in_brick, lowest_wide_bit
from taichi_svo.kernels.morton import local_key, morton_decode
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, I64s, IVec3, U64s, i32, ti, u64
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import BlockTable

# These are the *kinds* of a block. A solid one has instead the positive number of its values.
EMPTY, LISTED = 0, -1
_FIRST_LAYER = LAYERS[:, 0].tolist()


@record
class Surroundings:
    """The eight input cells that an output cell lies in, at ``offset`` from their low corner."""

    table: BlockTable  # It is filled in for the listed blocks alone.
    kinds: I32s  # for each block
    offset: IVec3
    reach: i32  # An output voxel depends on this many more input voxels along each axis.

    @func
    def mask(self, place: IVec3) -> u64:
        brick = local_key(place.x, place.y, place.z)
        kind = self.kinds[brick >> 6]
        mask = ti.select(kind > 0, ~ti.u64(0), ti.u64(0))
        if kind == LISTED and self.table.has_brick(brick):
            mask = self.table.masks[self.table.brick_index(brick)]
        return mask


@kernel
def classify_blocks(
    keys: I64s, spans: I32s, kinds: I32s, count: i32, around: Surroundings, blocks: i32, found: I32s
) -> None:
    """Index the input's entries by block, and find the kind of each output block."""
    ti.loop_config(block_dim=block_size(1024))
    for entry in range(count):
        block = ti.i32(keys[entry] >> 6)
        if (entry == 0) | (block != (keys[ti.max(entry - 1, 0)] >> 6)):
            for covered in range(ti.max(1, (1 << (3 * spans[entry])) >> 6)):
                around.kinds[block + covered] = kinds[entry]
            present, other = ti.u64(0), entry
            while other < count and (keys[ti.min(other, count - 1)] >> 6) == block:
                present |= ti.u64(1) << ti.u64(keys[other] & 63)
                other += 1
            around.table.occupied[block], around.table.brick_starts[block] = present, entry
    ti.loop_config(block_dim=block_size(1024))
    for block in range(blocks):
        low = (morton_decode(block) << BLOCK_HEIGHT) + around.offset
        least, most = 1 << 30, LISTED
        for corner in range(8):
            x, y, z = (low + (15 + around.reach) * in_brick(corner)) >> BLOCK_HEIGHT
            kind = around.kinds[local_key(x, y, z)]
            least, most = ti.min(least, kind), ti.max(most, kind)
        found[block] = ti.select(least == most, least, LISTED)


@func
def _first_bit(layer: i32, axis: int) -> u64:
    """Return the lowest bit of a brick's layer, which is counted modulo 4."""
    return ti.u64(((layer & 1) | ((layer & 2) << 2)) << axis)


@func
def _shifted(low: u64, high: u64, axis: int, steps: i32) -> u64:
    """Return the brick that begins so many layers into ``low``, and ends in its neighbour."""
    mask = ti.u64(0)
    for target in ti.static(range(4)):
        source = ti.select(target + steps < 4, low, high) >> _first_bit(target + steps, axis)
        mask |= (source & ti.u64(_FIRST_LAYER[axis])) << _first_bit(target, axis)
    return mask


@kernel
def shift_bricks(around: Surroundings, blocks: I32s, count: i32, masks: U64s) -> None:
    """Find the 64 masks of each of these output blocks."""
    ti.loop_config(block_dim=block_size(1024))
    for item in range(64 * count):
        low = 4 * morton_decode(64 * blocks[item >> 6] + (item & 63)) + around.offset
        x, y, z = low & 3
        near = ti.Vector([around.mask((low >> 2) + in_brick(n)) for n in ti.static(range(8))])
        mask = near[0]
        if (near != mask).any() | ((mask != 0) & (~mask != 0)):
            rows = [_shifted(near[n], near[n + 1], 0, x) for n in ti.static(range(0, 8, 2))]
            front, back = _shifted(rows[0], rows[1], 1, y), _shifted(rows[2], rows[3], 1, y)
            mask = _shifted(front, back, 2, z)
        masks[item] = mask


@kernel
def find_rows(
    around: Surroundings, keys: I64s, masks: U64s, starts: I32s, count: i32, listed: i32, rows: I32s
) -> None:
    """Find each output voxel's row. The values of the solid kinds follow the ``listed`` rows."""
    ti.loop_config(block_dim=block_size(256))
    for brick in range(count):
        low = 4 * morton_decode(keys[brick]) + around.offset
        rest, place = masks[brick], starts[brick]
        while rest != 0:
            x, y, z = low + in_brick(lowest_wide_bit(rest))
            key = local_key(x, y, z)
            row = listed + around.kinds[key >> (3 * BLOCK_HEIGHT)] - 1
            if row < listed:
                row = around.table.voxel_rank(key)
            rows[place] = row
            rest, place = rest & (rest - ti.u64(1)), place + 1
