"""On CUDA, activate a partition's blocks in a launch of their own, before any is written to.

Taichi looks a block up with a plain load after activating it. A thread could so see a null pointer
that another has just replaced, and its voxels would go to the block that stands for absent ones.
"""

from taichi_svo.core.grid import BLOCK_HEIGHT
from taichi_svo.kernels.morton import local_key
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import I32s, ti
from taichi_svo.voxelize.kernels.binning import may_touch
from taichi_svo.voxelize.kernels.inputs import Region
from taichi_svo.voxelize.kernels.stores import BLOCKS, SparseStore
from taichi_svo.voxelize.kernels.tiles import Tile, Triangle, for_each_tile


@func
def _flag_blocks(triangle: Triangle, tile: Tile, wanted: I32s) -> None:
    """Flag the blocks over one tile in x and y that the triangle may touch."""
    first = (triangle.low.xy & -4) + ti.Vector([tile.column, tile.row]) * tile.width
    last = ti.min(first + tile.width - 1, triangle.high.xy)
    half = 1 << (triangle.shift + BLOCK_HEIGHT - 1)
    for z in range(triangle.low.z >> BLOCK_HEIGHT, (triangle.high.z >> BLOCK_HEIGHT) + 1):
        for y in range(first.y >> BLOCK_HEIGHT, (last.y >> BLOCK_HEIGHT) + 1):
            for x in range(first.x >> BLOCK_HEIGHT, (last.x >> BLOCK_HEIGHT) + 1):
                centre = (2 * ti.Vector([x, y, z]) + 1) * half
                if may_touch(triangle.a - centre, triangle.b - centre, triangle.c - centre, half):
                    wanted[local_key(x, y, z)] = 1


@kernel
def activate_blocks(region: Region, large: I32s, wanted: I32s, store: SparseStore) -> None:
    """Activate the blocks that triangles may touch. ``wanted`` is scratch, one entry a block."""
    for block in range(BLOCKS):
        wanted[block] = 0
    for_each_tile(region, large, _flag_blocks, wanted)
    for block in range(BLOCKS):
        if wanted[block]:
            ti.activate(store.blocks, ti.i32(block))
