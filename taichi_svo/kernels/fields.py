"""Voxelize triangles that lie on the device into a user's field."""

from functools import cache
from typing import Any

from taichi_svo.grid import LATTICE_BITS
from taichi_svo.kernels.bits import in_brick, lowest_bit, three_at
from taichi_svo.kernels.decorators import kernel, untyped_func
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.kernels.overlap import voxel_range
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.rasterize import (
    REGION_HEIGHT,
    note_if_large,
    rasterize,
    work_count,
    work_item,
)
from taichi_svo.kernels.runtime import I32s, Value, ivec3, ti, vec3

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
def _in_region(
    rows: Value, start: ti.i32, corner: Value, shape: Value
) -> tuple[ivec3, ivec3, ivec3, ivec3, ivec3]:
    """A row's corners and its first and last voxel, relative to the region."""
    shift = ti.max(rows[start + 9], 0)
    a, b, c = three_at(rows, start), three_at(rows, start + 3), three_at(rows, start + 6)
    low, high = voxel_range(a, b, c, shift, shape - 1)
    high = ti.min(ti.min(high, shape - 1) - corner, (1 << REGION_HEIGHT) - 1)
    if rows[start + 9] == _SKIPPED:
        high = ivec3(-1)
    origin = corner << shift
    return a - origin, b - origin, c - origin, ti.max(low - corner, 0), high


@ti.func
def _set_cells(target: Value, word: Value, bits: Value) -> None:
    field, corner, value = ti.static(target)
    first, rest = corner + morton_decode(ti.i64(word) << 5), bits
    while rest != 0:
        field[first + in_brick(lowest_bit(rest))] = value
        rest &= rest - ti.u32(1)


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
        large[0] = 0
        ti.loop_config(block_dim=ti.static(block_size(512)))
        for triangle in range(count):
            _, _, _, low, high = _in_region(rows, ROW_WIDTH * triangle, corner, shape)
            note_if_large(large, triangle, high - low, tile_height)
        ti.loop_config(block_dim=32)
        for item in range(work_count(large, count, tile_height)):
            triangle, tile = work_item(item, large, count, tile_height)
            a, b, c, low, high = _in_region(rows, ROW_WIDTH * triangle, corner, shape)
            if (high - low).min() >= 0:
                target = ti.static((field, corner + first_index, value))
                shift = rows[ROW_WIDTH * triangle + 9]
                rasterize((a, b, c), shift, low, high, tile, _set_cells, target)

    return kernel(clear_field), kernel(mark_field)
