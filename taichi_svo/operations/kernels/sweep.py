"""Dilate or erode by a ball, a block at a time.

An output block depends on a *window* of 32 x 32 x 32 voxels, whose rows along x are one word each.
A ball is a bundle of rows, each reaching some voxels to either side. They are taken from the
longest to the shortest, and all so far are smeared by one voxel whenever the reach falls.
"""

from taichi_svo.kernels.bits import in_brick
from taichi_svo.kernels.morton import local_key, morton_decode
from taichi_svo.operations.kernels.shifting import Surroundings
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import Flag, I32s, U64s, i32, ti, u64
from taichi_svo.runtime.target import block_size

WIDEST_REACH = 8
WINDOW = 32


@func
def _row_of(mask: u64, y: int, z: int) -> i32:
    bits = ti.i32(mask >> ti.u64(local_key(0, y, z)))
    return (bits & 3) | ((bits >> 6) & 12)


@kernel
def sweep_blocks(
    around: Surroundings,
    blocks: I32s,
    count: i32,
    ball: I32s,
    ball_rows: i32,
    erodes: Flag,
    windows: I32s,
    swept: I32s,
    masks: U64s,
) -> None:
    """Find the 64 masks of each block. To erode is to dilate what is empty.

    ``ball`` has, for each of its rows, its place in a window and by how much the reach then falls.
    """
    ti.loop_config(block_dim=block_size(1024))
    for item in range(64 * count):
        block, y, z = item >> 6, item & 7, (item >> 3) & 7
        first = 4 * morton_decode(blocks[block]) + (around.offset >> 2)
        rows = ti.Vector.zero(ti.i32, 16)
        for x in range(8):
            mask = around.mask(first + ti.Vector([x, y, z]))
            if mask != 0:
                bits = ti.Vector([_row_of(mask, n & 3, n >> 2) for n in ti.static(range(16))])
                rows |= bits << (4 * x)
        for n in ti.static(range(16)):
            windows[(WINDOW * block + 4 * z + (n >> 2)) * WINDOW + 4 * y + (n & 3)] = (
                rows[n] ^ -erodes
            )
    ti.loop_config(block_dim=block_size(256))
    for item in range(16 * count):
        start, rows = (WINDOW * (item >> 4) + (item & 15)) * WINDOW, ti.Vector.zero(ti.i32, 16)
        for row in range(ball_rows):
            place = start + ball[2 * row]
            rows |= ti.Vector([windows[place + y] for y in ti.static(range(16))])
            for _ in range(ball[2 * row + 1]):
                rows |= (rows << 1) | (rows >> 1)
        for y in ti.static(range(16)):
            swept[16 * item + y] = (rows[y] >> WIDEST_REACH) ^ -erodes
    ti.loop_config(block_dim=block_size(1024))
    for item in range(64 * count):
        x, y, z = 4 * in_brick(item & 63)
        mask = ti.u64(0)
        for n in ti.static(range(16)):
            bits = swept[(16 * (item >> 6) + z + (n >> 2)) * 16 + y + (n & 3)] >> x
            mask |= ti.u64((bits & 3) | ((bits & 12) << 6)) << ti.u64(local_key(0, n & 3, n >> 2))
        masks[item] = mask
