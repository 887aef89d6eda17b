"""Normals and .tridata records of large meshes. They round as NumPy does for small ones."""

from taichi_svo.kernels.bits import three_at
from taichi_svo.kernels.corners import Corners
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, F64s, Flag, I32s, Vector, i32, ti


@func
def _points(positions: Corners, triangle: i32) -> tuple[Vector, Vector, Vector]:
    first = 3 * triangle
    return positions.point(first), positions.point(first + 1), positions.point(first + 2)


@func
def _squared_length(vector: Vector) -> Vector:
    return vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2]


@func
def _unit(vector: Vector, is_double: bool) -> Vector:
    """As `core.mesh.unit_vectors`. NumPy adds the squares of doubles in the order x, z, y."""
    scaled = vector / ti.sqrt(_squared_length(vector.xzy if ti.static(is_double) else vector))
    return ti.cast(ti.select(ti.abs(scaled) <= 2, scaled, 0), ti.f32)


@kernel
def weigh_corners(positions: Corners, count: i32, shares: F32s) -> None:
    """Find what each corner adds to its vertex's normal, as `normals` does."""
    ti.loop_config(block_dim=1024)
    for triangle in range(count):
        a, b, c = _points(positions, triangle)
        normal = (b - a).cross(c - b)
        ab, bc, ca = _squared_length(b - a), _squared_length(c - b), _squared_length(a - c)
        products = ti.Vector([ab * ca, bc * ab, ca * bc])
        weights = ti.select(products == 0, 0, 1 / products)
        for corner, axis in ti.static(ti.ndrange(3, 3)):
            shares[9 * triangle + 3 * corner + axis] = ti.f32(normal[axis] * weights[corner])


@kernel
def add_shares(vertices: I32s, shares: F32s, count: i32, sums: F32s) -> None:
    """On one thread and in the mesh's order, so that the sums always round alike."""
    ti.loop_config(serialize=True)
    for corner in range(count):
        start = 3 * vertices[corner]
        total = three_at(sums, start) + three_at(shares, 3 * corner)
        sums[start], sums[start + 1], sums[start + 2] = total


@kernel
def find_normals(
    positions: Corners, count: i32, has_given: Flag, given: Corners, normals: F32s
) -> None:
    """Take the mean of each triangle's ``given`` normals, or where that is zero its face's."""
    ti.loop_config(block_dim=1024)
    for triangle in range(count):
        first, normal = 3 * triangle, ti.Vector.zero(ti.f32, 3)
        if has_given:
            total = given.floats(first) + given.floats(first + 1) + given.floats(first + 2)
            normal = _unit(total, False)
        if (normal == 0).all():
            a, b, c = _points(positions, triangle)
            normal = _unit((b - a).cross(c - a), True)
        normals[first], normals[first + 1], normals[first + 2] = normal


@kernel
def fill_tridata(
    positions: Corners,
    count: i32,
    origin: F64s,
    normals: F32s,
    has_colors: Flag,
    colors: Corners,
    records: F32s,
    width: i32,
) -> None:
    """Write the corners minus the origin, and into wider records a normal and three colours."""
    ti.loop_config(block_dim=1024)
    for triangle in range(count):
        for corner in range(3):
            start = triangle * width + 3 * corner
            point = positions.point(3 * triangle + corner) - three_at(origin, 0)
            records[start], records[start + 1], records[start + 2] = ti.cast(point, ti.f32)
            if width > 9:
                color = ti.Vector([1.0, 1.0, 1.0])
                if has_colors:
                    color = colors.floats(3 * triangle + corner)
                records[triangle * width + 9 + corner] = normals[3 * triangle + corner]
                records[start + 12], records[start + 13], records[start + 14] = color
