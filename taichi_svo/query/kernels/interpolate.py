"""Interpolate values that stand at the voxels' centres, in flat [x, y, z] boxes or wide leaves."""

from taichi_svo.core.leaves import LEAF_HEIGHT
from taichi_svo.runtime.decorators import func
from taichi_svo.runtime.language import Field, IVec3, Vec3, f32, i32, ti

WIDE = (1 << LEAF_HEIGHT) + 1


@func
def strides_of(shape: IVec3) -> IVec3:
    """Return the index step along each axis, which is 0 for an axis of only one cell."""
    return ti.select(shape > 1, ti.Vector([shape.y * shape.z, shape.z, 1]), 0)


@func
def locate(shape: IVec3, point: Vec3) -> tuple[i32, Vec3, f32]:
    """Return the index of the cell's lowest value, the shares across it, and the squared gap."""
    centred = ti.cast(point - 0.5, ti.f32)
    nearest = ti.min(ti.max(centred, 0), ti.cast(shape - 1, ti.f32))
    low = ti.max(ti.min(ti.cast(nearest, ti.i32), shape - 2), 0)
    first = (low.x * shape.y + low.y) * shape.z + low.z
    return first, nearest - ti.cast(low, ti.f32), (centred - nearest).norm_sqr()


@func
def trilinear(values: Field, shape: IVec3, first: i32, shares: Vec3) -> f32:
    x, y, z = strides_of(shape)
    rows = first + ti.Vector([0, y, x, x + y])
    near = ti.Vector([values[rows[i]] for i in ti.static(range(4))])
    far = ti.Vector([values[rows[i] + z] for i in ti.static(range(4))])
    along_z = near + (far - near) * shares[2]
    low = along_z[0] + (along_z[1] - along_z[0]) * shares[1]
    high = along_z[2] + (along_z[3] - along_z[2]) * shares[1]
    return low + (high - low) * shares[0]


@func
def tetrahedral(values: Field, shape: IVec3, first: i32, shares: Vec3) -> f32:
    """Interpolate in the tetrahedron, of six around the diagonal, that the shares' order picks."""
    most, least = shares.max(), shares.min()
    middle = shares.sum() - most - least
    x, y, z = strides_of(shape)
    longest = ti.select(shares[0] == most, x, ti.select(shares[1] == most, y, z))
    shortest = ti.select(shares[2] == least, z, ti.select(shares[1] == least, y, x))
    last = first + x + y + z
    return (
        values[first] * (1 - most)
        + values[first + longest] * (most - middle)
        + values[last - shortest] * (middle - least)
        + values[last] * least
    )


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
