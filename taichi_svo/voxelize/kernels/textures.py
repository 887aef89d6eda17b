"""Look up the nearest texel in an *atlas*, which holds all images of a mesh in one int32 array.

It starts with (offset, width, height) for each image. Then come the texels, as 0xBBGGRR, with the
top row of each image first.
"""

from taichi_svo.kernels.bits import three_at
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, I32s, Vec2, Vec3, f32, i32, ti
from taichi_svo.runtime.target import block_size

HEADER_WORDS = 3


@func
def _texel_index(position: f32, size: i32) -> i32:
    # Images repeat, but exactly 1 still belongs to the last texel.
    share = ti.select(position == 1, 1.0, position - ti.floor(position))
    return ti.max(ti.min(ti.i32(share * size), size - 1), 0)


@func
def texture_color(atlas: I32s, texture: i32, uv: Vec2) -> Vec3:
    offset, width, height = three_at(atlas, HEADER_WORDS * texture)
    x, y = _texel_index(uv[0], width), height - 1 - _texel_index(uv[1], height)
    texel = atlas[offset + y * width + x]
    return ti.cast(ti.Vector([texel, texel >> 8, texel >> 16]) & 255, ti.f32) / 255


@kernel
def texture_corners(atlas: I32s, triangles: i32, textures: I32s, uvs: F32s, colors: F32s) -> None:
    """Multiply the colour of each corner by its triangle's texture, if that has one."""
    ti.loop_config(block_dim=block_size(1024))
    for corner in range(3 * triangles):
        texture = textures[corner // 3]
        if texture >= 0:
            color = texture_color(atlas, texture, ti.Vector([uvs[2 * corner], uvs[2 * corner + 1]]))
            for i in ti.static(range(3)):
                colors[3 * corner + i] = colors[3 * corner + i] * color[i]
