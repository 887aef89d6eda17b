"""Find each voxel's triangle, and from it the payload."""

from collections.abc import Sequence

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device, Scratch
from taichi_svo.options import COLOR_MODES
from taichi_svo.storage.bins import Bin
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.surface import Surface, TriangleFeed


class Shader:
    def __init__(self, device: Device, feed: TriangleFeed, job: Job) -> None:
        self._device, self._feed, self._job = device, feed, job
        self._scratch = Scratch(device)
        self._atlas = device.upload(_pack_atlas(job.textures))

    def shade(self, surface: Surface, triangles: Bin) -> None:
        """Set the payload and the triangle numbers of a surface's chunk, as the job asks."""
        job, scratch, chunk = self._job, self._scratch, surface.chunk
        voxels, claiming = chunk.voxel_count, self._device.kernels("owners")
        # A bin keeps the mesh's order, so the lowest row is the lowest-numbered triangle.
        owners = scratch.get("owners", voxels)
        self._device.fill(owners, voxels, claiming.NO_OWNER)
        cell = chunk.cell
        for arguments, first in self._feed.launches(triangles, cell.corner, 1 << cell.height):
            claiming.claim_voxels(*arguments, *surface.table, owners, first)

        payload = scratch.get("payload", 6 * voxels, np.float32)
        numbers = scratch.get("numbers", voxels * job.triangle_ids, np.int64)
        bricks = chunk.brick_count, chunk.keys, chunk.masks, surface.voxel_starts
        colors = COLOR_MODES.index(job.color_mode), job.fixed_color, self._atlas
        results = payload, job.triangle_ids, numbers
        shade = self._device.kernels("shade")
        for batch, first in self._feed.batches(triangles):
            shade.shade_voxels(*batch, first, *bricks, owners, job.layout.depth, *colors, *results)
        chunk.payload = payload if job.layout.payload else None
        chunk.triangles = numbers if job.triangle_ids else None


def _pack_atlas(textures: Sequence[Array]) -> Array:
    """(offset, width, height) for each image, then all texels as 0xBBGGRR."""
    offset = 3 * len(textures)
    atlas = np.zeros(offset + sum(image.size // 3 for image in textures), np.int32)
    for number, image in enumerate(textures):
        height, width, _ = image.shape
        atlas[3 * number : 3 * number + 3] = offset, width, height
        texels = atlas[offset : offset + width * height]
        texels.view(np.uint8).reshape(height, width, 4)[..., :3] = image
        offset += width * height
    return atlas
