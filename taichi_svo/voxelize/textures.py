"""A mesh's textures on the device."""

from collections.abc import Sequence

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.mesh import Triangles
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.kernels.textures import HEADER_WORDS, texture_corners


class Atlas:
    """All images in the one array that `kernels.textures` describes."""

    def __init__(self, device: Device, images: Sequence[Array]) -> None:
        offset = HEADER_WORDS * len(images)
        words = np.zeros(offset + sum(image.size // 3 for image in images), np.int32)
        for number, image in enumerate(images):
            height, width, _ = image.shape
            words[HEADER_WORDS * number :][:HEADER_WORDS] = offset, width, height
            texels = words[offset : offset + width * height]
            texels.view(np.uint8).reshape(height, width, 4)[..., :3] = image
            offset += width * height
        self.words, self._scratch = device.upload(words), Scratch(device)

    def corner_colors(self, batch: Triangles) -> Array:
        """(n, 3, 3) colours, with each texture looked up at the corners."""
        scratch, count = self._scratch, len(batch)
        colors = np.ones((count, 3, 3), np.float32)
        colors[:] = batch.colors.expanded() if batch.colors else 1
        if batch.uvs is None or batch.texture_ids is None:
            return colors
        on_device = scratch.upload("colors", colors)
        scratch.device.launch(
            texture_corners,
            atlas=self.words,
            triangles=count,
            textures=scratch.upload("textures", batch.texture_ids.astype(np.int32)),
            uvs=scratch.upload("uvs", batch.uvs.expanded().astype(np.float32)),
            colors=on_device,
        )
        return scratch.device.download(on_device, colors.size, np.float32).reshape(colors.shape)
