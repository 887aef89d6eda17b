"""Look a point up in the arrays of a `distance.leaf_tree.LeafTree`."""

from taichi_svo.core.leaves import LEAF_HEIGHT
from taichi_svo.runtime.decorators import func
from taichi_svo.runtime.language import Field, IVec3, i32

WIDE = (1 << LEAF_HEIGHT) + 1


@func
def find_leaf(nodes: Field, levels: i32, voxel: IVec3) -> tuple[i32, i32]:
    """Return the child that ends the descent, and its cell's height. Only a leaf is positive."""
    child, height = 0, levels + LEAF_HEIGHT
    while (height == levels + LEAF_HEIGHT) | ((child > 0) & (height > LEAF_HEIGHT)):
        height -= 1
        bits = (voxel >> height) & 1
        child = nodes[8 * child + (bits[0] | (bits[1] << 1) | (bits[2] << 2))]
    return child, height


@func
def first_value(leaf: i32, voxel: IVec3) -> i32:
    """Return where the lowest corner of a voxel's cube stands, in a leaf from `find_leaf`."""
    within = voxel & ((1 << LEAF_HEIGHT) - 1)
    return (((leaf - 1) * WIDE + within[0]) * WIDE + within[1]) * WIDE + within[2]
