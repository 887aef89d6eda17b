"""Give each voxel the colour, the normal and the number of the triangle that owns it."""

from taichi_svo.core.colors import COLOR_MODES
from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.kernels.bits import in_brick, lowest_bit, three_at
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import (
    F32s,
    Flag,
    I32s,
    I64s,
    IVec3,
    U64s,
    Vec2,
    Vec3,
    f32,
    i32,
    i64,
    ti,
)
from taichi_svo.voxelize import triangle_records as column
from taichi_svo.voxelize.kernels.textures import texture_color

MODEL, LINEAR, NORMAL = map(COLOR_MODES.index, ("model", "linear", "normal"))


@record
class _Record:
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
    def number(self) -> i64:
        low, high = (
            self.words[self.start + column.NUMBER],
            self.words[self.start + column.NUMBER + 1],
        )
        return (ti.i64(high) << 32) | ti.i64(ti.u32(low))

    @func
    def _floats(self, first: i32, count: int) -> Vec3:
        start = self.start + first
        return ti.Vector(
            [ti.bit_cast(self.words[start + i], ti.f32) for i in ti.static(range(count))]
        )


@func
def _dot(a: Vec3, b: Vec3) -> f32:
    """Summed in one fixed order, so that every back end rounds alike."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@func
def _nearest_on_edge(point: Vec3, edge: Vec3) -> tuple[f32, f32]:
    """(share of the way along, squared distance), for an edge that starts at the origin."""
    along = ti.min(ti.max(_dot(point, edge) / ti.max(_dot(edge, edge), 1.0), 0.0), 1.0)
    gap = point - along * edge
    return along, _dot(gap, gap)


@func
def nearest_weights(point: Vec3, ab: Vec3, ac: Vec3) -> tuple[f32, f32]:
    """Weights of b and c at a triangle's point nearest ``point``; a is the origin."""
    normal = ab.cross(ac)
    area = _dot(normal, normal)
    turned = normal.cross(point) / ti.max(area, 1.0)
    b, c = _dot(turned, ac), -_dot(turned, ab)
    if (area == 0) | (ti.min(b, c, 1 - b - c) < 0):  # the nearest point lies on an edge
        b, best = _nearest_on_edge(point, ab)
        c = 0.0
        along, distance = _nearest_on_edge(point, ac)
        if distance < best:
            b, c, best = 0.0, along, distance
        along, distance = _nearest_on_edge(point - ab, ac - ab)
        if distance < best:
            b, c = 1 - along, along
    return b, c


@func
def _model_color(triangle: _Record, centre: IVec3, atlas: I32s) -> Vec3:
    color, texture = triangle.color(0), triangle.texture()
    toward_b, toward_c = triangle.color(1) - color, triangle.color(2) - color
    variation = ti.abs(toward_b) + ti.abs(toward_c)
    if (texture >= 0) | (variation[0] + variation[1] + variation[2] > 0):
        a = triangle.point(0)
        ab, ac = ti.cast(triangle.point(1) - a, ti.f32), ti.cast(triangle.point(2) - a, ti.f32)
        b, c = nearest_weights(ti.cast(centre - a, ti.f32), ab, ac)
        color += b * toward_b + c * toward_c
        if texture >= 0:
            uv = triangle.uv(0)
            uv = uv + b * (triangle.uv(1) - uv) + c * (triangle.uv(2) - uv)
            color *= texture_color(atlas, texture, uv)
    return ti.min(ti.max(color, 0.0), 1.0)


@kernel
def shade_voxels(
    records: I32s,
    width: i32,
    count: i32,
    first_triangle: i32,
    bricks: i32,
    keys: I64s,
    masks: U64s,
    voxel_starts: I32s,
    owners: I32s,
    depth: i32,
    mode: i32,
    fixed_color: Vec3,
    atlas: I32s,
    colors: F32s,
    normals: F32s,
    with_numbers: Flag,
    numbers: I64s,
) -> None:
    """Fill in the voxels that the triangles of one batch own."""
    ti.loop_config(block_dim=128)
    for brick in range(bricks):
        corner = morton_decode(keys[brick] << 6)
        rank = voxel_starts[brick]
        for half in range(2):
            rest = ti.u32(masks[brick] >> ti.u64(32 * half))
            while rest != 0:
                owner = owners[rank] - first_triangle
                if (owner >= 0) & (owner < count):
                    triangle = _Record(records, owner * width, width)
                    voxel = corner + in_brick(32 * half + lowest_bit(rest))
                    color, normal = fixed_color, triangle.normal()
                    if mode == MODEL:
                        centre = (2 * voxel + 1) << (LATTICE_BITS - 1 - depth)
                        color = _model_color(triangle, centre, atlas)
                    elif mode == LINEAR:
                        color = voxel.zyx / ti.f32(1 << depth)
                    elif mode == NORMAL:
                        color = ti.min(ti.max((normal + 1) * 0.5, 0.0), 1.0)
                    for i in ti.static(range(3)):
                        colors[3 * rank + i], normals[3 * rank + i] = color[i], normal[i]
                    if with_numbers:
                        numbers[rank] = triangle.number()
                rank += 1
                rest &= rest - ti.u32(1)
