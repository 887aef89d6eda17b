"""Give each voxel the colour and normal of the triangle that owns it."""

from taichi_svo import rows as column
from taichi_svo.grid import LATTICE_BITS
from taichi_svo.kernels.bits import in_brick, lowest_bit, three_at
from taichi_svo.kernels.decorators import kernel, untyped_func
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.kernels.runtime import F32s, I32s, I64s, U64s, Value, ti, vec3
from taichi_svo.options import COLOR_MODES

MODEL, LINEAR, NORMAL = map(COLOR_MODES.index, ("model", "linear", "normal"))


@ti.func
def _floats(rows: Value, start: ti.i32) -> vec3:
    return ti.Vector([ti.bit_cast(rows[start + i], ti.f32) for i in ti.static(range(3))])


@ti.func
def _dot(a: vec3, b: vec3) -> ti.f32:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@untyped_func
def _nearest_on_edge(point: vec3, edge: vec3) -> tuple[ti.f32, ti.f32]:
    """(share of the way along, squared distance), for an edge that starts at the origin."""
    along = ti.min(ti.max(_dot(point, edge) / ti.max(_dot(edge, edge), 1.0), 0.0), 1.0)
    gap = point - along * edge
    return along, _dot(gap, gap)


@untyped_func
def nearest_weights(point: vec3, ab: vec3, ac: vec3) -> tuple[ti.f32, ti.f32]:
    """Weights of b and c at a triangle's point nearest ``point``; a is the origin."""
    normal = ab.cross(ac)
    area = _dot(normal, normal)
    turned = normal.cross(point) / ti.max(area, 1.0)
    b, c = _dot(turned, ac), -_dot(turned, ab)
    if (area == 0) | (ti.min(b, c, 1 - b - c) < 0):
        b, best = _nearest_on_edge(point, ab)
        c = 0.0
        along, distance = _nearest_on_edge(point, ac)
        if distance < best:
            b, c, best = 0.0, along, distance
        along, distance = _nearest_on_edge(point - ab, ac - ab)
        if distance < best:
            b, c = 1 - along, along
    return b, c


@ti.func
def _texel_index(position: ti.f32, size: ti.i32) -> ti.i32:
    # Images repeat, but exactly 1 still belongs to the last texel.
    share = ti.select(position == 1, 1.0, position - ti.floor(position))
    return ti.max(ti.min(ti.i32(share * size), size - 1), 0)


@ti.func
def _model_color(rows: Value, row: ti.i32, width: Value, centre: Value, atlas: Value) -> vec3:
    color = _floats(rows, row + column.COLORS)
    toward_b = _floats(rows, row + column.COLORS + 3) - color
    toward_c = _floats(rows, row + column.COLORS + 6) - color
    texture = -1
    if width > column.TEXTURE:
        texture = rows[row + column.TEXTURE]
    variation = ti.abs(toward_b) + ti.abs(toward_c)
    if (texture >= 0) | (variation[0] + variation[1] + variation[2] > 0):
        a = three_at(rows, row)
        ab, ac = three_at(rows, row + 3) - a, three_at(rows, row + 6) - a
        b, c = nearest_weights(
            ti.cast(centre - a, ti.f32), ti.cast(ab, ti.f32), ti.cast(ac, ti.f32)
        )
        color += b * toward_b + c * toward_c
        if texture >= 0:
            # The atlas starts with (offset, width, height) for each image; texels are 0xBBGGRR.
            image = three_at(atlas, 3 * texture)
            u_a, v_a, u_b = _floats(rows, row + column.UVS)
            v_b, u_c, v_c = _floats(rows, row + column.UVS + 3)
            x = _texel_index(u_a + b * (u_b - u_a) + c * (u_c - u_a), image[1])
            y = image[2] - 1 - _texel_index(v_a + b * (v_b - v_a) + c * (v_c - v_a), image[2])
            texel = atlas[image[0] + y * image[1] + x]
            color *= ti.cast(ti.Vector([texel, texel >> 8, texel >> 16]) & 255, ti.f32) / 255
    return ti.min(ti.max(color, 0.0), 1.0)


@kernel
def shade_voxels(
    rows: I32s,
    width: ti.i32,
    count: ti.i32,
    first: ti.i32,
    bricks: ti.i32,
    keys: I64s,
    masks: U64s,
    voxel_starts: I32s,
    owners: I32s,
    depth: ti.i32,
    mode: ti.i32,
    fixed_color: vec3,
    atlas: I32s,
    payload: F32s,
    with_numbers: ti.i32,
    numbers: I64s,
) -> None:
    """Fill in the voxels owned by these rows, the triangles ``first`` to ``first + count``."""
    ti.loop_config(block_dim=128)
    for brick in range(bricks):
        corner = morton_decode(keys[brick] << 6)
        rank = voxel_starts[brick]
        for half in range(2):
            rest = ti.u32(masks[brick] >> ti.u64(32 * half))
            while rest != 0:
                owner = owners[rank] - first
                if (owner >= 0) & (owner < count):
                    row = owner * width
                    voxel = corner + in_brick(32 * half + lowest_bit(rest))
                    normal = _floats(rows, row + column.NORMAL)
                    color = fixed_color
                    if mode == MODEL:
                        centre = (2 * voxel + 1) << (LATTICE_BITS - 1 - depth)
                        color = _model_color(rows, row, width, centre, atlas)
                    elif mode == LINEAR:
                        color = ti.Vector([voxel[2], voxel[1], voxel[0]]) / ti.f32(1 << depth)
                    elif mode == NORMAL:
                        color = ti.min(ti.max((normal + 1) * 0.5, 0.0), 1.0)
                    for i in ti.static(range(3)):
                        payload[6 * rank + i] = color[i]
                        payload[6 * rank + 3 + i] = normal[i]
                    if with_numbers:
                        low = ti.i64(ti.u32(rows[row + column.NUMBER]))
                        numbers[rank] = ti.i64(rows[row + column.NUMBER + 1]) << 32 | low
                rank += 1
                rest &= rest - ti.u32(1)
