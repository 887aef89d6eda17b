"""Voxelize triangles that lie on the device into a user's field."""

from functools import cache
from typing import Any

from taichi_svo.grid import LATTICE_BITS
from taichi_svo.kernels.bits import in_brick, lowest_wide_bit, three_at
from taichi_svo.kernels.decorators import kernel, untyped_func
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.kernels.overlap import voxel_range
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.rasterize import rasterize
from taichi_svo.kernels.runtime import I32s, Value, ivec3, ti, vec3
from taichi_svo.kernels.tiles import REGION_HEIGHT, for_each_tile

# How an array holds triples.
VECTORS, ROWS, FLAT = range(3)
ROW_WIDTH = 10  # three lattice points, and the bits of a voxel on that lattice or _SKIPPED
_SKIPPED = -1


def _annotation(is_field: bool) -> Any:
    return Value if is_field else ti.types.ndarray()


@untyped_func
def _triple(array: Value, index: Value, form: Value) -> Value:
    if ti.static(form == VECTORS):
        return array[index]
    elif ti.static(form == ROWS):
        return ti.Vector([array[index, 0], array[index, 1], array[index, 2]])
    else:
        return three_at(array, 3 * index)


@cache
def snap_kernel(vertex_field: bool, vertex_form: int, face_field: bool, face_form: int) -> Any:
    """The kernel that snaps triangles from such arrays."""

    def snap_triangles(
        vertices: _annotation(vertex_field),
        vertex_count: ti.i32,
        faces: _annotation(face_field),
        count: ti.i32,
        origin: vec3,
        steps_per_unit: ti.f32,
        depth: ti.i32,
        rows: I32s,
    ) -> None:
        ti.loop_config(block_dim=ti.static(block_size(256)))
        for triangle in range(count):
            indices = ti.cast(_triple(faces, triangle, face_form), ti.i32)
            shift = _SKIPPED
            if (indices.min() >= 0) & (indices.max() < vertex_count):
                points = ti.Matrix.zero(ti.f32, 3, 3)
                for corner in ti.static(range(3)):
                    point = _triple(vertices, indices[corner], vertex_form) - origin
                    points[corner, :] = ti.cast(point * steps_per_unit, ti.f32)
                # A triangle that reaches far outside gets a coarser lattice, which keeps the
                # integer terms in range. Exponents are compared, so NaN is caught too.
                exponent = 0
                for i in ti.static(range(9)):
                    bits = ti.bit_cast(points[i // 3, i % 3], ti.i32)
                    exponent = ti.max(exponent, (bits & 0x7FFFFFFF) - 1 >> 23)
                excess = ti.max(exponent - 126 - LATTICE_BITS, 0)
                if excess < LATTICE_BITS - depth:
                    shift = LATTICE_BITS - depth - excess
                    for i in ti.static(range(9)):
                        scaled = points[i // 3, i % 3] / ti.f32(1 << excess)
                        rows[ROW_WIDTH * triangle + i] = ti.round(scaled, ti.i32)
            rows[ROW_WIDTH * triangle + 9] = shift

    return kernel(snap_triangles)


@untyped_func
def _in_region(source: Value, triangle: ti.i32) -> tuple[ivec3, ivec3, ivec3, ti.i32, ivec3, ivec3]:
    """A row's corners, its shift, and its first and last voxel, relative to the region."""
    rows, corner, shape = ti.static(source)
    start = ROW_WIDTH * triangle
    shift = ti.max(rows[start + 9], 0)
    a, b, c = three_at(rows, start), three_at(rows, start + 3), three_at(rows, start + 6)
    low, high = voxel_range(a, b, c, shift, shape - 1)
    high = ti.min(ti.min(high, shape - 1) - corner, (1 << REGION_HEIGHT) - 1)
    if rows[start + 9] == _SKIPPED:
        high = ivec3(-1)
    origin = corner << shift
    return a - origin, b - origin, c - origin, shift, ti.max(low - corner, 0), high


@ti.func
def _set_cells(target: Value, brick: Value, mask: Value) -> None:
    field, corner, value = ti.static(target)
    first, rest = corner + morton_decode(ti.i64(brick) << 6), mask
    while rest != 0:
        field[first + in_brick(lowest_wide_bit(rest))] = value
        rest &= rest - ti.u64(1)


@ti.func
def _set_tile(
    corners: Value, shift: Value, low: Value, high: Value, tile: Value, _: Value, target: Value
) -> None:
    rasterize(corners, shift, low, high, tile, _set_cells, target)


@cache
def fill_kernels(is_field: bool, dtype: Any) -> tuple[Any, Any]:
    """(clear, mark) for a 3-D field or ndarray of this type."""

    def clear_field(field: _annotation(is_field)) -> None:
        for cell in ti.grouped(field):
            field[cell] = ti.cast(0, dtype)

    def mark_field(
        rows: I32s,
        count: ti.i32,
        corner: ivec3,
        shape: ivec3,
        tile_height: ti.i32,
        large: I32s,
        field: _annotation(is_field),
        first_index: ivec3,
        value: dtype,
    ) -> None:
        triangles = ti.static((_in_region, (rows, corner, shape), count))
        target = ti.static((field, corner + first_index, value))
        for_each_tile(triangles, tile_height, large, _set_tile, target)

    return kernel(clear_field), kernel(mark_field)
