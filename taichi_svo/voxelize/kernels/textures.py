"""Look up the nearest texel in an *atlas*, which holds all textures of a mesh in one int32 array.

It starts with an entry for each texture. Then come the texels, as 0xAABBGGRR, with the top row of
each image first. An entry is:

    0                     3                     6      8                 9
    | offset width height | offset width height | wraps | cutout's channel | its least value |
    '-- of the image -----'-- of the cutout's --'                            0 for no cutout
"""

from taichi_svo.core.mesh import Wrap
from taichi_svo.kernels.bits import three_at
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, Flag, I32s, Vec2, Vec3, f32, i32, ti, u1
from taichi_svo.runtime.target import block_size

ENTRY_WORDS = 10
_IMAGE, _CUTOUT_IMAGE, _WRAPS, _CHANNEL, _LEAST = 0, 3, 6, 8, 9
_REPEAT, _MIRROR = int(Wrap.REPEAT), int(Wrap.MIRROR)


@func
def _texel_index(position: f32, size: i32, wrap: i32) -> i32:
    share = ti.min(ti.max(position, 0.0), 1.0)
    if (wrap == _REPEAT) & (position != 1):  # Exactly 1 still belongs to the last texel.
        share = position - ti.floor(position)
    elif wrap == _MIRROR:
        share = ti.abs(position - 2 * ti.floor(0.5 * position + 0.5))
    return ti.max(ti.min(ti.i32(share * size), size - 1), 0)


@func
def _texel(atlas: I32s, texture: i32, image: i32, uv: Vec2) -> i32:
    entry = ENTRY_WORDS * texture
    offset, width, height = three_at(atlas, entry + image)
    x = _texel_index(uv[0], width, atlas[entry + _WRAPS])
    y = height - 1 - _texel_index(uv[1], height, atlas[entry + _WRAPS + 1])
    return atlas[offset + y * width + x]


@func
def texture_color(atlas: I32s, texture: i32, uv: Vec2) -> Vec3:
    texel = _texel(atlas, texture, _IMAGE, uv)
    return ti.cast(ti.Vector([texel, texel >> 8, texel >> 16]) & 255, ti.f32) / 255


@func
def has_cutout(atlas: I32s, texture: i32) -> u1:
    return (texture >= 0) & (atlas[ENTRY_WORDS * ti.max(texture, 0) + _LEAST] > 0)


@func
def is_opaque(atlas: I32s, texture: i32, uv: Vec2, alpha: f32) -> u1:
    entry = ENTRY_WORDS * texture
    value = (_texel(atlas, texture, _CUTOUT_IMAGE, uv) >> (8 * atlas[entry + _CHANNEL])) & 255
    return value * alpha > atlas[entry + _LEAST] - 0.5


@func
def tinted(texel: Vec3, color: Vec3, is_linear: Flag) -> Vec3:
    """Return an sRGB texel times a colour, as sRGB. A linear colour multiplies in linear light."""
    result = color * texel
    if (is_linear != 0) & (color.min() < 1):
        for axis in range(3):
            light = texel[axis] / 12.92
            if texel[axis] > 0.04045:
                light = ((texel[axis] + 0.055) / 1.055) ** 2.4
            light *= color[axis]
            result[axis] = light * 12.92
            if light > 0.0031308:
                result[axis] = 1.055 * light ** (1 / 2.4) - 0.055
    return result


@kernel
def texture_corners(
    atlas: I32s, triangles: i32, textures: I32s, uvs: F32s, are_linear: Flag, colors: F32s
) -> None:
    """Make the colour of each corner sRGB, and multiply it by its triangle's texture, if any."""
    ti.loop_config(block_dim=block_size(1024))
    for corner in range(3 * triangles):
        texture, texel = textures[corner // 3], ti.Vector([1.0, 1.0, 1.0])
        if texture >= 0:
            texel = texture_color(atlas, texture, ti.Vector([uvs[2 * corner], uvs[2 * corner + 1]]))
        color = tinted(texel, three_at(colors, 3 * corner), are_linear)
        colors[3 * corner], colors[3 * corner + 1], colors[3 * corner + 2] = color


@kernel
def find_opaque(atlas: I32s, count: i32, textures: I32s, places: F32s, flags: I32s) -> None:
    """Each place is a UV and an alpha."""
    ti.loop_config(block_dim=block_size(1024))
    for i in range(count):
        place = three_at(places, 3 * i)
        flags[i] = ti.i32(is_opaque(atlas, textures[i], place.xy, place.z))
