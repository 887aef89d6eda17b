"""Read a `core.mesh.PerCorner` in a kernel."""

from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import Flag, I32s, Vector, f64, i32, i64, ti


@record
class Rows:
    """Which row of a table belongs to each corner. Corner c of triangle t is ``3 * t + c``."""

    indices: I32s
    indexed: Flag

    @func
    def of(self, corner: i32) -> i32:
        row = corner
        if self.indexed:
            row = self.indices[corner]
        return row


@record
class Positions:
    """A table of points, as the words of float32 or float64 numbers."""

    words: I32s
    are_doubles: Flag

    @func
    def bits(self, row: i32, axis: i32) -> i64:
        """Those of a float32 are extended by their sign."""
        bits = ti.i64(0)
        if self.are_doubles:
            low = 2 * (3 * row + axis)
            bits = (ti.i64(self.words[low + 1]) << 32) | ti.i64(ti.u32(self.words[low]))
        else:
            bits = self.words[3 * row + axis]
        return bits

    @func
    def coordinate(self, row: i32, axis: i32) -> f64:
        """Only for back ends that have float64."""
        bits = self.bits(row, axis)
        single = ti.f64(ti.bit_cast(ti.i32(bits), ti.f32))
        return ti.select(self.are_doubles, ti.bit_cast(bits, ti.f64), single)

    @func
    def point(self, row: i32) -> Vector:
        return ti.Vector([self.coordinate(row, axis) for axis in ti.static(range(3))])
