"""A mesh's textures on the device."""

from collections.abc import Iterator, Sequence

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.colors import linear_to_srgb
from taichi_svo.core.mesh import ALPHA, Cutout, Image, PerCorner, Texture, Triangles
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.kernels.textures import ENTRY_WORDS, find_opaque, texture_corners

_PIECES_AT_ONCE = 1 << 13


class Atlas:
    """All textures in the one array that `kernels.textures` describes."""

    def __init__(self, device: Device, textures: Sequence[Texture]) -> None:
        white = ENTRY_WORDS * len(textures)  # One white texel stands in for a missing image.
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
        # The last entry answers for `NO_TEXTURE`.
        self._is_masked = np.array([*(bool(texture.cutout) for texture in textures), False])

    def corner_colors(self, batch: Triangles, are_linear: bool) -> Array:
        """Return (n, 3, 3) sRGB colours, with each texture looked up at the corners."""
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

    def opaque_parts(self, batch: Triangles, longest: float) -> Iterator[Triangles]:
        """Yield the triangles without what is cut out, which is found to within ``longest``.

        A masked triangle is halved across its longest edge until none is longer than that. Each
        piece then stays if its centre is opaque.
        """
        if batch.uvs is None or batch.texture_ids is None:
            yield batch
            return
        is_masked = self._is_masked[batch.texture_ids]
        masked, scratch = batch[is_masked], self._scratch
        yield from filter(len, [batch[~is_masked]])
        assert masked.uvs is not None and masked.texture_ids is not None
        # Each corner has its position, its UV, its alpha and the texture.
        textures = masked.texture_ids[:, None, None].repeat(3, axis=1)
        alphas = masked.alphas.expanded() if masked.alphas else np.ones_like(textures)
        pending = [np.dstack([masked.corners, masked.uvs.expanded(), alphas, textures])]
        while pending:
            rows = pending.pop()
            edges = np.linalg.norm(rows[:, [1, 2, 0], :3] - rows[..., :3], axis=2)
            is_small = edges.max(axis=1) <= longest
            order = (edges[~is_small].argmax(axis=1)[:, None] + np.arange(3)) % 3
            a, b, c = np.take_along_axis(rows[~is_small], order[..., None], axis=1).swapaxes(0, 1)
            middle = (a + b) / 2
            halves = np.vstack([np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)])
            pending += [halves[span] for span in spans(len(halves), _PIECES_AT_ONCE)]
            if count := len(small := rows[is_small]):
                uvs = scratch.upload("uvs", small[..., 3:6].mean(axis=1, dtype=np.float32))
                ids = scratch.upload("textures", small[:, 0, 6].astype(np.int32))
                flags = scratch.ints("flags", count)
                scratch.device.launch(find_opaque, self.words, count, ids, uvs, flags)
                kept = small[scratch.device.download(flags, count, np.int32) != 0, :, :3]
                yield from filter(len, [Triangles(PerCorner.of(kept))])
