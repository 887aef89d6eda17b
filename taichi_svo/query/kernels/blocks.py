"""Look a point up in the arrays of a `distance.block_tree.BlockTree`."""

from taichi_svo.core.leaves import LEAF_HEIGHT
from taichi_svo.runtime.decorators import func
from taichi_svo.runtime.language import Field, IVec3, i32

BLOCK_WIDTH = (1 << LEAF_HEIGHT) + 1


@func
def find_block(nodes: Field, levels: i32, voxel: IVec3) -> tuple[i32, i32]:
    """The child that ends the descent, and the height of its cell. Only a block's is positive."""
    child, height = 0, levels + LEAF_HEIGHT
    while (height == levels + LEAF_HEIGHT) | ((child > 0) & (height > LEAF_HEIGHT)):
        height -= 1
        bits = (voxel >> height) & 1
        child = nodes[8 * child + (bits[0] | (bits[1] << 1) | (bits[2] << 2))]
    return child, height


@func
def first_value(block: i32, voxel: IVec3) -> i32:
    """Where the lowest corner of a voxel's cube stands, in a block that `find_block` gave."""
    within = voxel & ((1 << LEAF_HEIGHT) - 1)
    return (
        ((block - 1) * BLOCK_WIDTH + within[0]) * BLOCK_WIDTH + within[1]
    ) * BLOCK_WIDTH + within[2]
