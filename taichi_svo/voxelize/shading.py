"""Find each voxel's triangle, and from it the voxel's channels."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.channels import COLOR, NORMAL, TRIANGLE_ID, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import COLOR_MODES
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.kernels.cutouts import claim_opaque
from taichi_svo.voxelize.kernels.inputs import Region
from taichi_svo.voxelize.kernels.owners import NO_OWNER, Claims, claim_others, claim_small
from taichi_svo.voxelize.kernels.shading import shade_voxels
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.surface import Surface
from taichi_svo.voxelize.textures import Atlas


class Shader:
    def __init__(self, device: Device, feed: TriangleFeed, settings: VoxelizeSettings) -> None:
        self._device, self._feed, self._settings = device, feed, settings
        self._scratch, self._atlas = Scratch(device), Atlas(device, settings.textures)

    def shade(self, surface: Surface, triangles: Bin) -> Chunk:
        """A surface's chunk with the channels of the layout, and without what is cut out."""
        chunk, owners = surface.chunk, self._owners(surface, triangles)
        if self._settings.layout.channels:
            self._add_channels(surface, triangles, owners)
        if not self._settings.has_cutouts:
            return chunk
        kept = self._device.download(owners, chunk.voxel_count, np.int32) != NO_OWNER
        whole = chunk.on_host()
        channels = {channel: values[kept] for channel, values in whole.channels.items()}
        return Chunk.of_voxels(whole.cell, whole.voxel_keys()[kept], channels)

    def _add_channels(self, surface: Surface, triangles: Bin, owners: I32s) -> None:
        layout, options, chunk = self._settings.layout, self._settings.options, surface.chunk
        voxels = chunk.voxel_count
        with_numbers = TRIANGLE_ID in layout.channels
        values: dict[Channel, Array] = {
            COLOR: self._scratch.get("colors", 3 * voxels, np.float32),
            NORMAL: self._scratch.get("normals", 3 * voxels, np.float32),
            TRIANGLE_ID: self._scratch.get("numbers", voxels * with_numbers, np.int64),
        }
        for batch in self._feed.batches(triangles):
            self._device.launch(
                shade_voxels,
                batch=batch,
                bricks=chunk.brick_count,
                keys=chunk.keys,
                table=surface.table,
                owners=owners,
                depth=layout.depth,
                mode=COLOR_MODES.index(options.color_mode),
                fixed_color=options.plain_color,
                atlas=self._atlas.words,
                are_linear=self._settings.has_linear_colors,
                colors=values[COLOR],
                normals=values[NORMAL],
                with_numbers=with_numbers,
                numbers=values[TRIANGLE_ID],
            )
        chunk.channels = {channel: values[channel] for channel in layout.channels}

    def _owners(self, surface: Surface, triangles: Bin) -> I32s:
        """Places in the bin. That keeps the mesh's order, so the lowest is the first triangle."""
        owners = self._scratch.filled("owners", surface.chunk.voxel_count, NO_OWNER)
        launch = self._device.launch

        def claims(region: Region) -> Claims:
            return Claims(surface.table, owners, region.batch.first_triangle)

        def short(region: Region, others: I32s) -> None:
            launch(claim_small, region, others, claims(region))

        def general(region: Region, others: I32s) -> None:
            large = self._feed.list_for("large", region)
            if self._settings.has_cutouts:
                launch(claim_opaque, region, others, large, claims(region), self._atlas.words)
            else:
                launch(claim_others, region, others, large, claims(region))

        first = short if self._settings.has_short_path and not self._settings.has_cutouts else None
        self._feed.rasterize(triangles, surface.chunk.cell, first, general)
        return owners
