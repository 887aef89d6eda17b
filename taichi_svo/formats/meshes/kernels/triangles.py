"""Normals and .tridata records of large meshes. They round as NumPy does for small ones."""

from taichi_svo.kernels.bits import three_at
from taichi_svo.kernels.corners import Positions, Rows
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, F64s, Flag, I32s, Vector, i32, ti


@func
def _corners(positions: Positions, rows: Rows, triangle: i32) -> tuple[Vector, Vector, Vector]:
    a, b, c = (rows.of(3 * triangle), rows.of(3 * triangle + 1), rows.of(3 * triangle + 2))
    return positions.point(a), positions.point(b), positions.point(c)


@func
def _squared_length(vector: Vector) -> Vector:
    return vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2]


@func
def _unit(vector: Vector, is_double: bool) -> Vector:
    """As `core.mesh.unit_vectors`. NumPy adds the squares of doubles in the order x, z, y."""
    scaled = vector / ti.sqrt(_squared_length(vector.xzy if ti.static(is_double) else vector))
    return ti.cast(ti.select(ti.abs(scaled) <= 2, scaled, 0), ti.f32)


@func
def _floats_at(words: I32s, start: i32) -> Vector:
    return ti.Vector([ti.bit_cast(words[start + i], ti.f32) for i in ti.static(range(3))])


@kernel
def weigh_corners(
    table: I32s, indices: I32s, indexed: Flag, are_doubles: Flag, count: i32, shares: F32s
) -> None:
    """What each corner adds to its vertex's normal, as in `normals`."""
    positions, rows = Positions(table, are_doubles), Rows(indices, indexed)
    ti.loop_config(block_dim=1024)
    for triangle in range(count):
        a, b, c = _corners(positions, rows, triangle)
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
    table: I32s,
    indices: I32s,
    indexed: Flag,
    are_doubles: Flag,
    count: i32,
    has_corner_normals: Flag,
    normal_table: I32s,
    normal_indices: I32s,
    normals_indexed: Flag,
    normals: F32s,
) -> None:
    """The mean of each triangle's corner normals, or where that is zero its face's."""
    positions, rows = Positions(table, are_doubles), Rows(indices, indexed)
    normal_rows = Rows(normal_indices, normals_indexed)
    ti.loop_config(block_dim=1024)
    for triangle in range(count):
        normal = ti.Vector.zero(ti.f32, 3)
        if has_corner_normals:
            normal = _floats_at(normal_table, 3 * normal_rows.of(3 * triangle))
            normal += _floats_at(normal_table, 3 * normal_rows.of(3 * triangle + 1))
            normal += _floats_at(normal_table, 3 * normal_rows.of(3 * triangle + 2))
            normal = _unit(normal, False)
        if (normal == 0).all():
            a, b, c = _corners(positions, rows, triangle)
            normal = _unit((b - a).cross(c - a), True)
        normals[3 * triangle], normals[3 * triangle + 1], normals[3 * triangle + 2] = normal


@kernel
def fill_tridata(
    table: I32s,
    indices: I32s,
    indexed: Flag,
    are_doubles: Flag,
    count: i32,
    origin: F64s,
    normals: F32s,
    has_colors: Flag,
    color_table: I32s,
    color_indices: I32s,
    colors_indexed: Flag,
    records: F32s,
    width: i32,
) -> None:
    """Nine floats for the corners minus the origin; if wider, a normal and three colours."""
    positions, rows = Positions(table, are_doubles), Rows(indices, indexed)
    color_rows = Rows(color_indices, colors_indexed)
    ti.loop_config(block_dim=1024)
    for triangle in range(count):
        for corner in range(3):
            start = triangle * width + 3 * corner
            point = positions.point(rows.of(3 * triangle + corner)) - three_at(origin, 0)
            records[start], records[start + 1], records[start + 2] = ti.cast(point, ti.f32)
            if width > 9:
                color = ti.Vector([1.0, 1.0, 1.0])
                if has_colors:
                    color = _floats_at(color_table, 3 * color_rows.of(3 * triangle + corner))
                records[triangle * width + 9 + corner] = normals[3 * triangle + corner]
                records[start + 12], records[start + 13], records[start + 14] = color
