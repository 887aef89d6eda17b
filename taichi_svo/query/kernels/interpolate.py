"""Interpolate a flat [x, y, z] cube of values that stand at the voxels' centres."""

from taichi_svo.runtime.decorators import func
from taichi_svo.runtime.language import Field, Vec3, f32, i32, ti


@func
def locate(size: i32, point: Vec3) -> tuple[i32, Vec3, f32]:
    """(index of the cell's lowest value, shares across it, squared gap to the values' box)."""
    centred = ti.cast(point - 0.5, ti.f32)
    nearest = ti.min(ti.max(centred, 0), ti.f32(size - 1))
    low = ti.min(ti.max(ti.cast(nearest, ti.i32), 0), size - 2)
    first = (low[0] * size + low[1]) * size + low[2]
    return first, nearest - ti.cast(low, ti.f32), (centred - nearest).norm_sqr()


@func
def trilinear(values: Field, size: i32, first: i32, shares: Vec3) -> f32:
    rows = ti.Vector([first, first + size, first + size * size, first + size * size + size])
    near = ti.Vector([values[rows[i]] for i in ti.static(range(4))])
    far = ti.Vector([values[rows[i] + 1] for i in ti.static(range(4))])
    along_z = near + (far - near) * shares[2]
    low = along_z[0] + (along_z[1] - along_z[0]) * shares[1]
    high = along_z[2] + (along_z[3] - along_z[2]) * shares[1]
    return low + (high - low) * shares[0]


@func
def tetrahedral(values: Field, size: i32, first: i32, shares: Vec3) -> f32:
    """The cell's six tetrahedra share its diagonal; the order of the shares picks one."""
    most, least = shares.max(), shares.min()
    middle = shares.sum() - most - least
    longest = ti.select(shares[0] == most, size * size, ti.select(shares[1] == most, size, 1))
    shortest = ti.select(shares[2] == least, 1, ti.select(shares[1] == least, size, size * size))
    last = first + size * size + size + 1
    return (
        values[first] * (1 - most)
        + values[first + longest] * (most - middle)
        + values[last - shortest] * (middle - least)
        + values[last] * least
    )
