"""Find each voxel's triangle, and from it the voxel's channels."""

from dataclasses import replace

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.channels import COLOR, NORMAL, PAYLOAD, TRIANGLE_ID, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import COLOR_MODES
from taichi_svo.kernels.entries import Entries
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.storage.stored_voxels import StoredVoxels
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.kernels import paint, points
from taichi_svo.voxelize.kernels.cutouts import claim_opaque
from taichi_svo.voxelize.kernels.inputs import Region
from taichi_svo.voxelize.kernels.owners import NO_OWNER, Claims, claim_others, claim_small
from taichi_svo.voxelize.kernels.shading import shade_voxels
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.surface import Surface
from taichi_svo.voxelize.textures import Atlas


class Shader:
    def __init__(
        self,
        device: Device,
        feed: TriangleFeed,
        settings: VoxelizeSettings,
        enclosure: StoredVoxels | None,
    ) -> None:
        self._device, self._feed, self._settings = device, feed, settings
        self._enclosure = enclosure
        self._scratch, self._atlas = Scratch(device), Atlas(device, settings.textures)
        self._by_triangle = {c: stored.load() for c, stored in settings.triangle_values.items()}

    def shade(self, surface: Surface, triangles: Bin) -> Chunk:
        """Return a surface's chunk with the layout's channels, and without what is cut out."""
        chunk: Chunk = surface.chunk
        find = self._seen_owners if self._settings.paints_outside else self._owners
        owners, channels = find(surface, triangles), self._settings.owned_channels
        if channels:
            self._add_channels(surface, triangles, owners)
        if self._settings.has_cutouts:
            kept = self._device.download(owners, chunk.voxel_count, np.int32) != NO_OWNER
            whole = chunk.on_host()
            values = {channel: rows[kept] for channel, rows in whole.channels.items()}
            chunk = Chunk.of_voxels(whole.cell, whole.voxel_keys()[kept], values)
        if self._by_triangle:
            chunk = chunk.on_host()
            numbers = chunk.channels[TRIANGLE_ID]
            own = {c: rows.take(numbers, axis=0) for c, rows in self._by_triangle.items()}
            chunk = replace(chunk, channels={**chunk.channels, **own}).with_channels(channels)
        return chunk

    def _add_channels(self, surface: Surface, triangles: Bin, owners: I32s) -> None:
        layout, options, chunk = self._settings.layout, self._settings.options, surface.chunk
        voxels, with_numbers = (
            chunk.voxel_count,
            bool({*self._settings.owned_channels} - {*PAYLOAD}),
        )
        mode, launch = COLOR_MODES.index(options.color_mode), self._device.launch
        values: dict[Channel, Array] = {
            COLOR: self._scratch.get("colors", 3 * voxels, np.float32),
            NORMAL: self._scratch.get("normals", 3 * voxels, np.float32),
            TRIANGLE_ID: self._scratch.get("numbers", voxels * with_numbers, np.int64),
        }
        for batch in self._feed.batches(triangles):
            launch(
                shade_voxels,
                batch=batch,
                bricks=chunk.brick_count,
                keys=chunk.keys,
                table=surface.table,
                owners=owners,
                depth=layout.depth,
                mode=mode,
                fixed_color=options.plain_color,
                atlas=self._atlas.words,
                are_linear=self._settings.has_linear_colors,
                colors=values[COLOR],
                normals=values[NORMAL],
                with_numbers=with_numbers,
                numbers=values[TRIANGLE_ID],
            )
        if self._settings.is_point_cloud and layout.payload:
            sums = self._scratch.filled("sums", points.SUM_WORDS * voxels, 0)
            atlas, are_linear = self._atlas.words, self._settings.has_linear_colors
            for region in self._feed.regions(triangles, chunk.cell):
                launch(points.sum_points, region, surface.table, atlas, are_linear, sums)
            launch(points.take_means, sums, voxels, mode, values[COLOR], values[NORMAL])
        wanted = (*layout.channels, *[TRIANGLE_ID] * with_numbers)
        chunk.channels = {channel: rows for channel, rows in values.items() if channel in wanted}

    def _owners(self, surface: Surface, triangles: Bin) -> I32s:
        """Return each voxel's owner: the first triangle in the bin, and so the mesh, to set it."""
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

    def _seen_owners(self, surface: Surface, triangles: Bin) -> I32s:
        """Return each voxel's owner: the first triangle of the material that is seen there."""
        chunk, scratch, launch = surface.chunk, self._scratch, self._device.launch
        owners, scores = (
            scratch.filled(n, chunk.voxel_count, NO_OWNER) for n in ("owners", "scores")
        )
        near = self._enclosure.near(chunk.cell, 1) if self._enclosure else Chunk.empty(chunk.cell)
        sides, cuts_out = (
            scratch.get("sides", 6 * chunk.brick_count, np.uint64),
            self._settings.has_cutouts,
        )
        enclosure = Entries.of(near, scratch, "enclosure")
        launch(paint.find_open_sides, chunk.keys, chunk.brick_count, enclosure, sides)

        def views(region: Region) -> paint.Views:
            claims = Claims(surface.table, owners, region.batch.first_triangle)
            return paint.Views(claims, sides, scores, is_scoring)

        def short(region: Region, others: I32s) -> None:
            launch(paint.paint_small, region, others, views(region))

        def general(region: Region, others: I32s) -> None:
            large = self._feed.list_for("large", region)
            launch(
                paint.paint_others,
                region,
                others,
                large,
                views(region),
                self._atlas.words,
                cuts_out,
            )

        first = short if self._settings.has_short_path and not cuts_out else None
        for is_scoring in (True, False):  # noqa: B007
            self._feed.rasterize(triangles, chunk.cell, first, general)
        return owners
