"""Bring a `core.mesh.PerCorner` to the device, and read it in a kernel."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.mesh import PerCorner
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import Flag, I32s, Vector, f64, i32, i64, ti
from taichi_svo.runtime.scratch import Scratch


@record
class Corners:
    """A table of float32 or float64 rows, and which row belongs to each corner of a triangle."""

    words: I32s
    indices: I32s
    indexed: Flag  # Without indices, each corner has the next row.
    are_doubles: Flag = False

    @func
    def row(self, corner: i32) -> i32:
        """Corner c of triangle t is ``3 * t + c``."""
        row = corner
        if self.indexed:
            row = self.indices[corner]
        return row

    @func
    def bits(self, row: i32, axis: i32) -> i64:
        """Return the bits of one number. Those of a float32 are extended by their sign."""
        bits = ti.i64(0)
        if self.are_doubles:
            low = 2 * (3 * row + axis)
            bits = (ti.i64(self.words[low + 1]) << 32) | ti.i64(ti.u32(self.words[low]))
        else:
            bits = self.words[3 * row + axis]
        return bits

    @func
    def coordinate(self, row: i32, axis: i32) -> f64:
        """Only back ends that have float64 can call this."""
        bits = self.bits(row, axis)
        single = ti.f64(ti.bit_cast(ti.i32(bits), ti.f32))
        return ti.select(self.are_doubles, ti.bit_cast(bits, ti.f64), single)

    @func
    def point(self, corner: i32) -> Vector:
        row = self.row(corner)
        return ti.Vector([self.coordinate(row, axis) for axis in ti.static(range(3))])

    @func
    def floats(self, corner: i32) -> Vector:
        """Return a corner's row of a table of float32 triples."""
        start = 3 * self.row(corner)
        return ti.Vector([ti.bit_cast(self.words[start + i], ti.f32) for i in ti.static(range(3))])


class CornerUploader:
    """A table that all batches share, such as a mesh's vertices, is uploaded once."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._uploaded: dict[str, tuple[Array, I32s]] = {}

    def positions(self, positions: PerCorner) -> Corners:
        return self.values("positions", positions, positions.table.dtype != np.float32)

    def values(self, name: str, values: PerCorner, as_doubles: bool = False) -> Corners:
        scratch, dtype = self._scratch, np.float64 if as_doubles else np.float32
        if values.table.size * (1 + as_doubles) > scratch.device.max_length(np.int32):
            values = PerCorner.of(values.expanded())
        if name not in self._uploaded or self._uploaded[name][0] is not values.table:
            words = np.ascontiguousarray(values.table, dtype).view(np.int32)
            self._uploaded[name] = values.table, scratch.upload(name, words)
        table = indices = self._uploaded[name][1]
        if values.indices is not None:
            indices = scratch.upload(f"{name} indices", values.indices.astype(np.int32, copy=False))
        return Corners(table, indices, values.indices is not None, as_doubles)
