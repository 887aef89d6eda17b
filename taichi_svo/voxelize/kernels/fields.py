"""Voxelize triangles that lie on the device into a user's field."""

from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Annotated, Any

from taichi_svo.core.grid import LATTICE_BITS, PARTITION_HEIGHT
from taichi_svo.kernels.bits import in_brick, lowest_wide_bit, three_at
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.kernels.overlap import voxel_range
from taichi_svo.runtime.decorators import Kernel, func, kernel, record
from taichi_svo.runtime.language import (
    Field,
    I32s,
    IVec3,
    Numbers,
    UsersArray,
    Vec3,
    Vector,
    f32,
    i32,
    ti,
    u64,
)
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.rasterize import rasterize
from taichi_svo.voxelize.kernels.tiles import Triangle, for_each_tile

# A snapped triangle is three lattice points, then its `Triangle.shift` or _SKIPPED.
RECORD_WIDTH, _SHIFT = 10, 9
_SKIPPED = -1


class Triples(Enum):
    """How an array holds n triples."""

    VECTORS = "(n,) of 3-vectors"
    ROWS = "(n, 3)"
    FLAT = "(3 n,)"


@dataclass(frozen=True)
class ArrayForm:
    is_field: bool  # or else an ndarray
    triples: Triples


def _annotation(is_field: bool) -> Any:
    return Field if is_field else UsersArray


@func
def _triple(array: Field, index: i32, form: Triples) -> Vector:
    if ti.static(form == Triples.VECTORS):
        return array[index]
    elif ti.static(form == Triples.ROWS):
        return ti.Vector([array[index, 0], array[index, 1], array[index, 2]])
    else:
        return three_at(array, 3 * index)


@func
def _bits_beyond_the_lattice(points: Vector) -> i32:
    """Return how often nine floats must be halved to fit. Comparing exponents catches NaN too."""
    exponent = 0
    for i in ti.static(range(9)):
        magnitude = ti.bit_cast(points[i // 3, i % 3], ti.i32) & 0x7FFFFFFF
        exponent = ti.max(exponent, (magnitude - 1) >> 23)
    return ti.max(exponent - 126 - LATTICE_BITS, 0)


@cache
def snap_kernel(vertex_form: ArrayForm, face_form: ArrayForm) -> Kernel[..., None]:
    """Return the kernel that snaps triangles from arrays of these forms."""

    def snap_triangles(
        vertices: Field,
        vertex_count: i32,
        faces: Field,
        count: i32,
        origin: Vec3,
        steps_per_unit: f32,
        depth: i32,
        records: I32s,
    ) -> None:
        ti.loop_config(block_dim=block_size(256))
        for triangle in range(count):
            indices = ti.cast(_triple(faces, triangle, face_form.triples), ti.i32)
            shift = _SKIPPED
            if (indices.min() >= 0) & (indices.max() < vertex_count):
                points = ti.Matrix.zero(ti.f32, 3, 3)
                for corner in ti.static(range(3)):
                    point = _triple(vertices, indices[corner], vertex_form.triples) - origin
                    points[corner, :] = ti.cast(point * steps_per_unit, ti.f32)
                # A triangle that reaches far outside gets a coarser lattice, which keeps the
                # integer terms in range.
                excess = _bits_beyond_the_lattice(points)
                if excess < LATTICE_BITS - depth:
                    shift = LATTICE_BITS - depth - excess
                    for i in ti.static(range(9)):
                        scaled = points[i // 3, i % 3] / ti.f32(1 << excess)
                        records[RECORD_WIDTH * triangle + i] = ti.round(scaled, ti.i32)
            records[RECORD_WIDTH * triangle + _SHIFT] = shift

    snap_triangles.__annotations__.update(
        vertices=_annotation(vertex_form.is_field), faces=_annotation(face_form.is_field)
    )
    return kernel(snap_triangles)


@record
class _SnappedBatch:
    """The records of `snap_kernel`, seen from the region at ``corner`` in a field of ``shape``."""

    records: I32s
    count: i32
    corner: IVec3
    shape: IVec3

    @func
    def triangle(self, index: i32) -> Triangle:
        start = RECORD_WIDTH * index
        shift = ti.max(self.records[start + _SHIFT], 0)
        a, b = three_at(self.records, start), three_at(self.records, start + 3)
        c = three_at(self.records, start + 6)
        low, high = voxel_range(a, b, c, shift, self.shape - 1)
        whole_box = high - low + 1
        low = ti.max(low - self.corner, 0)
        high = ti.min(ti.min(high, self.shape - 1) - self.corner, (1 << PARTITION_HEIGHT) - 1)
        if self.records[start + _SHIFT] == _SKIPPED:
            high = ti.Vector([-1, -1, -1])
        origin = self.corner << shift
        a, b, c = a - origin, b - origin, c - origin
        return Triangle(index, a, b, c, shift, low, high, whole_box)


@record
class _Cells:
    field: Field
    corner: IVec3  # the index of the region's first cell
    value: float

    @func
    def add(self, triangle: i32, brick: i32, mask: u64) -> None:
        first, rest = self.corner + morton_decode(ti.i64(brick) << 6), mask
        while rest != 0:
            self.field[first + in_brick(lowest_wide_bit(rest))] = self.value
            rest &= rest - ti.u64(1)


@dataclass(frozen=True)
class FieldKernels:
    clear: Kernel[..., None]
    mark: Kernel[..., None]


@cache
def field_kernels(is_field: bool, element: str) -> FieldKernels:
    """Return the kernels for a 3-D field or ndarray whose type has this name in Taichi."""
    dtype = getattr(ti, element)

    def clear_field(field: Field) -> None:
        for cell in ti.grouped(field):
            field[cell] = ti.cast(0, dtype)

    def mark_field(
        records: I32s,
        count: i32,
        corner: IVec3,
        shape: IVec3,
        large: I32s,
        field: Field,
        first_index: IVec3,
        value: float,
    ) -> None:
        cells = _Cells(field, corner + first_index, value)
        for_each_tile(_SnappedBatch(records, count, corner, shape), large, rasterize, cells)

    clear_field.__annotations__.update(field=_annotation(is_field))
    mark_field.__annotations__.update(
        field=_annotation(is_field), value=Annotated[float, Numbers(element)]
    )
    return FieldKernels(kernel(clear_field), kernel(mark_field))
