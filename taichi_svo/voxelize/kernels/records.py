"""Read a triangle's record, and find its attributes near a voxel."""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.kernels.bits import three_at
from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import I32s, IVec3, Vec2, Vec3, f32, i32, i64, ti
from taichi_svo.voxelize import triangle_records as column


@record
class TriangleRecord:
    """One of the `triangle_records`."""

    words: I32s
    start: i32
    width: i32

    @func
    def point(self, corner: i32) -> IVec3:
        return three_at(self.words, self.start + 3 * corner)

    @func
    def normal(self) -> Vec3:
        return self._floats(column.NORMAL, 3)

    @func
    def color(self, corner: i32) -> Vec3:
        return self._floats(column.COLORS + 3 * corner, 3)

    @func
    def uv(self, corner: i32) -> Vec2:
        return self._floats(column.UVS + 2 * corner, 2)

    @func
    def texture(self) -> i32:
        texture = -1
        if self.width > column.TEXTURE:
            texture = self.words[self.start + column.TEXTURE]
        return texture

    @func
    def material(self) -> i32:
        return self.words[self.start + self.width - 1]

    @func
    def number(self) -> i64:
        low = self.words[self.start + column.NUMBER]
        high = self.words[self.start + column.NUMBER + 1]
        return (ti.i64(high) << 32) | ti.i64(ti.u32(low))

    @func
    def weights_at(self, voxel: IVec3, depth: i32) -> tuple[f32, f32]:
        """Return the second and third corner's weights at the point nearest a voxel's centre."""
        a, centre = self.point(0), (2 * voxel + 1) << (LATTICE_BITS - 1 - depth)
        ab, ac = ti.cast(self.point(1) - a, ti.f32), ti.cast(self.point(2) - a, ti.f32)
        return nearest_weights(ti.cast(centre - a, ti.f32), ab, ac)

    @func
    def alpha_at(self, b: f32, c: f32) -> f32:
        alpha = 1.0
        if self.width >= column.ALPHA_WIDTH:
            corners = ti.Vector(
                [
                    ti.bit_cast(self.words[self.start + column.ALPHAS + n], ti.f32)
                    for n in ti.static(range(3))
                ]
            )
            alpha = corners.dot(ti.Vector([1 - b - c, b, c]))
        return alpha

    @func
    def uv_at(self, b: f32, c: f32) -> Vec2:
        uv = self.uv(0)
        return uv + b * (self.uv(1) - uv) + c * (self.uv(2) - uv)

    @func
    def _floats(self, first: i32, count: int) -> Vec3:
        start = self.start + first
        return ti.Vector(
            [ti.bit_cast(self.words[start + i], ti.f32) for i in ti.static(range(count))]
        )


@func
def _dot(a: Vec3, b: Vec3) -> f32:
    """Return the dot product, summed in one fixed order so that every back end rounds alike."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@func
def _nearest_on_edge(point: Vec3, edge: Vec3) -> tuple[f32, f32]:
    """Return the nearest point's share along an edge from the origin, and its squared distance."""
    along = ti.min(ti.max(_dot(point, edge) / ti.max(_dot(edge, edge), 1.0), 0.0), 1.0)
    gap = point - along * edge
    return along, _dot(gap, gap)


@func
def nearest_weights(point: Vec3, ab: Vec3, ac: Vec3) -> tuple[f32, f32]:
    """Return the weights of b and c at a triangle's point nearest ``point``; a is the origin."""
    normal = ab.cross(ac)
    area = _dot(normal, normal)
    turned = normal.cross(point) / ti.max(area, 1.0)
    b, c = _dot(turned, ac), -_dot(turned, ab)
    if (area == 0) | (ti.min(b, c, 1 - b - c) < 0):  # The nearest point lies on an edge.
        b, best = _nearest_on_edge(point, ab)
        c = 0.0
        along, distance = _nearest_on_edge(point, ac)
        if distance < best:
            b, c, best = 0.0, along, distance
        along, distance = _nearest_on_edge(point - ab, ac - ab)
        if distance < best:
            b, c = 1 - along, along
    return b, c
