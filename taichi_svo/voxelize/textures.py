"""A mesh's textures on the device."""

from collections.abc import Sequence

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.colors import linear_to_srgb
from taichi_svo.core.mesh import Triangles
from taichi_svo.core.textures import ALPHA, Cutout, Image, Texture
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.kernels.textures import ENTRY_WORDS, texture_corners


class Atlas:
    """All textures in the one array that `kernels.textures` describes."""

    def __init__(self, device: Device, textures: Sequence[Texture]) -> None:
        white = ENTRY_WORDS * len(textures)  # one texel, which stands in where there is no image
        places: dict[Image | None, tuple[int, int, int]] = {None: (white, 1, 1)}
        size = white + 1
        for image in (image for texture in textures for image in texture.images):
            if image is not None and image not in places:
                places[image] = size, image.width, image.height
                size += image.width * image.height
        words = np.empty(size, np.int32)
        words[white] = -1
        for entry, texture in zip(words[:white].reshape(-1, ENTRY_WORDS), textures, strict=True):
            cutout = texture.cutout or Cutout(None, ALPHA, 0)
            images = (*places[texture.image], *places[cutout.image])
            entry[:] = *images, *texture.wraps, cutout.channel, cutout.least
        for image, (offset, _, _) in places.items():
            for strip in image.strips() if image else ():
                words[offset:][: strip.size // 4] = strip.reshape(-1).view("<i4")
                offset += strip.size // 4
        self.words, self._scratch = device.upload(words), Scratch(device)

    def corner_colors(self, batch: Triangles, are_linear: bool) -> Array:
        """(n, 3, 3) sRGB colours, with each texture looked up at the corners."""
        scratch, count = self._scratch, len(batch)
        colors = np.ones((count, 3, 3), np.float32)
        colors[:] = batch.colors.expanded() if batch.colors else 1
        if batch.uvs is None or batch.texture_ids is None:
            return linear_to_srgb(colors) if are_linear else colors
        on_device = scratch.upload("colors", colors)
        scratch.device.launch(
            texture_corners,
            atlas=self.words,
            triangles=count,
            textures=scratch.upload("textures", batch.texture_ids.astype(np.int32)),
            uvs=scratch.upload("uvs", batch.uvs.expanded().astype(np.float32)),
            are_linear=are_linear,
            colors=on_device,
        )
        return scratch.device.download(on_device, colors.size, np.float32).reshape(colors.shape)
