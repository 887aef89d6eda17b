"""Add the inside of a closed mesh to its surface."""

import numpy as np

from taichi_svo.core.bricks import BRICK_BITS, FULL_BRICK, unpack_bricks
from taichi_svo.core.channels import COLOR, NORMAL
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import colors_without_model
from taichi_svo.core.grid import BLOCK_HEIGHT, BRICK_HEIGHT, Cell
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.columns import Columns
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.kernels.solid import count_crossings, fill_columns
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.surface import Surface, TableArguments


class Filler:
    """Its chunks have solid spans, and no channels."""

    def __init__(self, device: Device, feed: TriangleFeed, columns: Columns) -> None:
        self._device, self._feed, self._columns = device, feed, columns
        self._scratch = Scratch(device)

    def gap(self, cell: Cell) -> Chunk | None:
        """A cell without surface: full, or None if it lies outside. One column tells which."""
        ranks, masks = (
            self._scratch.ints("no ranks", 1),
            self._scratch.get("no masks", 1, np.uint64),
        )
        unused = TableArguments(occupied=masks, brick_starts=ranks, masks=masks, voxel_starts=ranks)
        windings, _ = self._cross(cell, 1, unused, 0)
        return Chunk.full(cell) if self._device.download(windings, 1, np.int32)[0] else None

    def filled(self, surface: Surface) -> Chunk | None:
        """The surface with the inside added."""
        device, chunk = self._device, surface.chunk
        cell, bricks = chunk.cell, chunk.brick_count
        size, blocks = 1 << cell.height, 8 ** max(0, cell.height - BLOCK_HEIGHT)
        windings, crossings = self._cross(cell, size, surface.table, chunk.voxel_count)
        filled = self._scratch.get("filled", bricks, np.uint64)
        inside = self._scratch.filled("inside", 2 * blocks, 0)
        device.launch(
            fill_columns,
            size=size,
            **surface.table,
            windings=windings,
            crossings=crossings,
            filled=filled,
            inside=inside,
        )

        # The entries are the surface's bricks, then single inner bricks, then whole inner blocks.
        flags = device.download(inside, 2 * blocks, np.int32).view(np.uint64)
        whole = np.flatnonzero(flags == FULL_BRICK)
        flags[whole] = 0
        partial = np.flatnonzero(flags)
        inner = np.concatenate([unpack_bricks(partial, flags[partial]), 64 * whole])
        keys = device.download(chunk.keys, bricks, np.int64)
        keys = np.concatenate([keys, inner + (cell.first_key >> BRICK_BITS)])
        if not len(keys):
            return None
        masks = np.full(len(keys), FULL_BRICK)
        masks[:bricks] = device.download(filled, bricks, np.uint64)
        spans = np.zeros(len(keys), np.int32)
        spans[len(keys) - len(whole) :] = BLOCK_HEIGHT - BRICK_HEIGHT
        order = np.argsort(keys, kind="stable")
        return Chunk.of_bricks(cell, keys[order], masks[order], solid_spans=spans[order])

    def _cross(
        self, cell: Cell, size: int, table: TableArguments, voxels: int
    ) -> tuple[I32s, I32s]:
        """The windings under the cube of this size at a cell's corner, and the crossings in it."""
        windings = self._scratch.filled("windings", size * size, 0)
        crossings = self._scratch.filled("crossings", voxels, 0)
        triangles = self._columns.through(cell)
        for batch in self._feed.batches(triangles) if triangles else ():
            region = self._feed.region(batch, cell.corner, size)
            self._device.launch(
                count_crossings,
                **region,
                large=self._feed.list_for("large", batch),
                **table,
                windings=windings,
                crossings=crossings,
            )
        return windings, crossings


def paint(chunk: Chunk, surface: Chunk | None, settings: VoxelizeSettings) -> None:
    """Give part of a filled cell its channels: the surface's own values, and plain ones inside."""
    keys, layout, options = chunk.voxel_keys(), settings.layout, settings.options
    channels = {channel: channel.filled(len(keys)) for channel in layout.channels}
    if layout.payload:
        channels[COLOR] = colors_without_model(
            options.color_mode, options.plain_color, keys, layout.depth, channels[NORMAL]
        )
    if surface is not None and surface.voxel_count:
        start, stop = np.searchsorted(surface.keys, [chunk.keys[0], chunk.keys[-1] + 1])
        shared = unpack_bricks(surface.keys[start:stop], surface.masks[start:stop])
        places = np.searchsorted(keys, shared)
        first = int(np.bitwise_count(surface.masks[:start]).sum(dtype=np.int64))
        for channel, values in surface.channels.items():
            channels[channel][places] = values[first : first + len(places)]
    chunk.channels = channels
