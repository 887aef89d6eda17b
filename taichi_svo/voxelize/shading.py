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
from taichi_svo.voxelize.feed import DeviceBatch, TriangleFeed
from taichi_svo.voxelize.kernels.cutouts import claim_opaque
from taichi_svo.voxelize.kernels.owners import NO_OWNER, claim_others, claim_small
from taichi_svo.voxelize.kernels.shading import shade_voxels
from taichi_svo.voxelize.paths import PathArguments, rasterize_bin
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.surface import Surface, TableArguments
from taichi_svo.voxelize.textures import Atlas


class _ClaimArguments(TableArguments):
    owners: I32s
    first_triangle: int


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
                records=batch.records,
                width=batch.width,
                count=batch.count,
                first_triangle=batch.first_triangle,
                bricks=chunk.brick_count,
                keys=chunk.keys,
                masks=chunk.masks,
                voxel_starts=surface.table["voxel_starts"],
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

        def claims(batch: DeviceBatch) -> _ClaimArguments:
            return _ClaimArguments(
                **surface.table, owners=owners, first_triangle=batch.first_triangle
            )

        def short(batch: DeviceBatch, arguments: PathArguments) -> None:
            self._device.launch(claim_small, **arguments, **claims(batch))

        def general(batch: DeviceBatch, arguments: PathArguments) -> None:
            large = self._feed.list_for("large", batch)
            if self._settings.has_cutouts:
                atlas = self._atlas.words
                self._device.launch(
                    claim_opaque, **arguments, **claims(batch), large=large, atlas=atlas
                )
            else:
                self._device.launch(claim_others, **arguments, **claims(batch), large=large)

        first = short if self._settings.has_short_path and not self._settings.has_cutouts else None
        rasterize_bin(self._feed, surface.chunk.cell, triangles, first, general)
        return owners
