"""Voxel sources made from others: at a coarser level, or with another payload."""

from collections.abc import Iterator
from dataclasses import replace

from taichi_svo.core.channels import COLOR, NORMAL, PAYLOAD, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.coarsen import coarsened_chunks
from taichi_svo.core.colors import colors_without_model
from taichi_svo.core.errors import OptionError
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.dag.reader import DagReader


def at_depth(source: VoxelSource, depth: int, channels: tuple[Channel, ...]) -> VoxelSource:
    """``source`` on a grid of this depth. Of its channels, only these need be kept."""
    return source if depth == source.layout.depth else _CoarseSource(source, depth, channels)


def as_asked(source: VoxelSource, options: TreeOptions) -> VoxelSource:
    """Voxels as the options want them. They can be coarsened, but not placed anew."""
    options.refuse_those_for_meshes()
    depth, payload = options.placement.depth or source.layout.depth, options.wants_payload
    if depth > source.layout.depth:
        width = source.layout.grid.size
        raise OptionError(f"The input's grid is {width} wide and cannot be made finer.")
    channels = tuple(channel for channel in source.layout.channels if channel not in PAYLOAD)
    if payload or (payload is None and source.layout.payload):
        channels = (*PAYLOAD, *channels)
    levels = bool(options.levels) or (source.layout.levels and payload is not False)
    source = at_depth(source, depth, channels)
    return _RecoloredSource(source, Layout(source.layout.grid, channels, levels), options)


class _CoarseSource:
    """A cell is set if a voxel in it is."""

    def __init__(self, source: VoxelSource, depth: int, channels: tuple[Channel, ...]) -> None:
        self._source, self.files = source, source.files
        shared = tuple(channel for channel in source.layout.channels if channel in channels)
        self.layout = replace(
            source.layout, grid=source.layout.grid.coarsened(depth), channels=shared
        )

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        depth, channels = self.layout.depth, self.layout.channels
        if isinstance(self._source, DagReader) and not channels:  # its top levels are enough
            yield from self._source.geometry(depth, max_voxels)
            return
        fine, dropped = self._source.chunks(max_voxels), self._source.layout.depth - depth
        for chunk in coarsened_chunks(fine, depth, dropped, channels):
            yield from chunk.split(max_voxels)


class _RecoloredSource:
    """``source`` with the channels of ``layout``, and colours by the options' mode."""

    def __init__(self, source: VoxelSource, layout: Layout, options: TreeOptions) -> None:
        self._source, self.layout, self.files = source, layout, source.files
        self._mode, self._plain = options.color_mode, options.plain_color

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for chunk in self._source.chunks(max_voxels):
            channels = {
                c: chunk.channels[c] if c in chunk.channels else c.filled(chunk.voxel_count)
                for c in self.layout.channels
            }
            if self.layout.payload and self._mode != "model":
                channels[COLOR] = colors_without_model(
                    self._mode, self._plain, chunk.voxel_keys(), self.layout.depth, channels[NORMAL]
                )
            yield replace(chunk, channels=channels)
