"""Give each voxel the colour, the normal and the number of the triangle that owns it."""

from taichi_svo.core.colors import COLOR_MODES
from taichi_svo.kernels.bits import in_brick, lowest_bit
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, Flag, I32s, I64s, IVec3, Vec3, f32, i32, ti, u1
from taichi_svo.voxelize.kernels.inputs import BlockTable, DeviceBatch
from taichi_svo.voxelize.kernels.records import TriangleRecord
from taichi_svo.voxelize.kernels.textures import texture_color, tinted

MODEL, LINEAR, NORMAL = map(COLOR_MODES.index, ("model", "linear", "normal"))


@func
def color_at(triangle: TriangleRecord, b: f32, c: f32, atlas: I32s, is_linear: Flag) -> Vec3:
    """Return the colour where the second and the third corner have these weights."""
    color, texture, texel = triangle.color(0), triangle.texture(), ti.Vector([1.0, 1.0, 1.0])
    color += b * (triangle.color(1) - color) + c * (triangle.color(2) - color)
    if texture >= 0:
        texel = texture_color(atlas, texture, triangle.uv_at(b, c))
    return ti.min(ti.max(tinted(texel, color, is_linear), 0.0), 1.0)


@func
def model_color(
    triangle: TriangleRecord, voxel: IVec3, depth: i32, atlas: I32s, is_linear: Flag
) -> tuple[Vec3, u1]:
    """Return the colour near a voxel, and whether it varies across the triangle."""
    first, b, c = triangle.color(0), 0.0, 0.0
    variation = ti.abs(triangle.color(1) - first) + ti.abs(triangle.color(2) - first)
    varies = (triangle.texture() >= 0) | (variation[0] + variation[1] + variation[2] > 0)
    if varies:
        b, c = triangle.weights_at(voxel, depth)
    return color_at(triangle, b, c, atlas, is_linear), varies


@kernel
def shade_voxels(
    batch: DeviceBatch,
    bricks: i32,
    keys: I64s,
    table: BlockTable,
    owners: I32s,
    depth: i32,
    mode: i32,
    fixed_color: Vec3,
    atlas: I32s,
    are_linear: Flag,
    colors: F32s,
    normals: F32s,
    with_numbers: Flag,
    numbers: I64s,
) -> None:
    """Fill in the voxels that the triangles of one batch own."""
    ti.loop_config(block_dim=128)
    for brick in range(bricks):
        corner = morton_decode(keys[brick] << 6)
        rank = table.voxel_starts[brick]
        # Most voxels have the owner of the one before, and often its colour too.
        color, normal, plain_owner = fixed_color, fixed_color, -1
        for half in range(2):
            rest = ti.u32(table.masks[brick] >> ti.u64(32 * half))
            while rest != 0:
                owner = owners[rank] - batch.first_triangle
                if (owner >= 0) & (owner < batch.count):
                    triangle = TriangleRecord(batch.records, owner * batch.width, batch.width)
                    if owner != plain_owner:
                        voxel = corner + in_brick(32 * half + lowest_bit(rest))
                        normal, varies = triangle.normal(), mode == LINEAR
                        if mode == MODEL:
                            color, varies = model_color(triangle, voxel, depth, atlas, are_linear)
                        elif mode == LINEAR:
                            color = voxel.zyx / ti.f32(1 << depth)
                        elif mode == NORMAL:
                            color = ti.min(ti.max((normal + 1) * 0.5, 0.0), 1.0)
                        plain_owner = ti.select(varies, -1, owner)
                    for i in ti.static(range(3)):
                        colors[3 * rank + i], normals[3 * rank + i] = color[i], normal[i]
                    if with_numbers:
                        numbers[rank] = triangle.number()
                rank += 1
                rest &= rest - ti.u32(1)
