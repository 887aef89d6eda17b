"""Voxel sources made from others: at a coarser level, cropped, or with another payload."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from taichi_svo.core.arrays import point_bounds
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, NORMAL, PAYLOAD, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.coarsen import coarsened_chunks
from taichi_svo.core.colors import colors_without_model
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import Grid
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.dag.reader import DagReader
from taichi_svo.formats.voxels.sorting import Batches, SortedVoxels


def at_depth(source: VoxelSource, depth: int, channels: tuple[Channel, ...]) -> VoxelSource:
    """``source`` on a grid of this depth. Of its channels, only these need be kept."""
    return source if depth == source.layout.depth else _CoarseSource(source, depth, channels)


def as_asked(source: VoxelSource, options: TreeOptions, budget: Budget) -> VoxelSource:
    """Voxels as the options want them. They can be coarsened and cropped, but not placed anew."""
    options.refuse_those_for_meshes()
    depth, payload = _depth_for(source.layout.grid, options.placement.size), options.wants_payload
    channels = tuple(channel for channel in source.layout.channels if channel not in PAYLOAD)
    if payload or (payload is None and source.layout.payload):
        channels = (*PAYLOAD, *channels)
    levels = bool(options.levels) or (source.layout.levels and payload is not False)
    source = at_depth(source, depth, channels)
    source = _RecoloredSource(source, Layout(source.layout.grid, channels, levels), options)
    return cropped(source, budget) if options.crop else source


def cropped(source: VoxelSource, budget: Budget) -> VoxelSource:
    """In the shape that it came with if that is no mere cube, and otherwise in its voxels' box."""
    grid, limit = source.layout.grid, budget.chunk_voxels(payload=True)
    if grid.is_padded or min(grid.shape) < max(grid.shape):
        same = copy(source)
        same.layout = replace(source.layout, grid=grid.cropped())
        return same
    boxes = [point_bounds(chunk.coords()) for chunk in source.chunks(limit)]
    corners = np.reshape(boxes, (-1, 3)).astype(int) if boxes else np.zeros((1, 3), int)
    low, high = corners.min(axis=0), corners.max(axis=0)
    fitted = Grid.of_shape(grid.to_world(low), grid.voxel_size, high - low + 1)

    def moved() -> Batches:
        return ((chunk.coords() - low, chunk.channels) for chunk in source.chunks(limit))

    return SortedVoxels(replace(source.layout, grid=fitted), moved, budget, source.files)


def dag_behind(source: VoxelSource) -> DagReader | None:
    """A DAG whose top levels are the source's voxels, with the same payloads if that has any."""
    if isinstance(source, _RecoloredSource | _CoarseSource):
        is_changed = source.layout.payload and not source.keeps_payload
        return None if is_changed else dag_behind(source.original)
    return source if isinstance(source, DagReader) else None


def _depth_for(grid: Grid, size: int | None) -> int:
    """That of the level whose tree, or whose longest side, is ``size`` wide."""
    levels = [grid.coarsened(depth) for depth in range(grid.depth, 0, -1)]
    for level in levels:
        if size in (None, level.size, max(level.shape)):
            return level.depth
    assert size is not None
    if size > max(grid.output_shape):
        raise OptionError(
            f"The input's grid is {max(grid.output_shape)} wide and cannot be made finer."
        )
    sizes = ", ".join(str(max(level.output_shape)) for level in levels[:4])
    raise OptionError(f"Voxels can only be coarsened by halving. Use one of {sizes} and so on.")


class _CoarseSource:
    """A cell is set if a voxel in it is."""

    keeps_payload = False

    def __init__(self, source: VoxelSource, depth: int, channels: tuple[Channel, ...]) -> None:
        self.original, self.files = source, source.files
        shared = tuple(channel for channel in source.layout.channels if channel in channels)
        self.layout = replace(
            source.layout, grid=source.layout.grid.coarsened(depth), channels=shared
        )

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        depth, channels = self.layout.depth, self.layout.channels
        if isinstance(self.original, DagReader) and not channels:  # its top levels are enough
            yield from self.original.geometry(depth, max_voxels)
            return
        fine, dropped = self.original.chunks(max_voxels), self.original.layout.depth - depth
        for chunk in coarsened_chunks(fine, depth, dropped, channels):
            yield from chunk.split(max_voxels)


class _RecoloredSource:
    """``source`` with the channels of ``layout``, and colours by the options' mode."""

    def __init__(self, source: VoxelSource, layout: Layout, options: TreeOptions) -> None:
        self.original, self.layout, self.files = source, layout, source.files
        self._mode, self._plain = options.color_mode, options.plain_color
        self.keeps_payload = source.layout.payload and self._mode == "model"

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for chunk in self.original.chunks(max_voxels):
            channels = {
                c: chunk.channels[c] if c in chunk.channels else c.filled(chunk.voxel_count)
                for c in self.layout.channels
            }
            if self.layout.payload and self._mode != "model":
                channels[COLOR] = colors_without_model(
                    self._mode, self._plain, chunk.voxel_keys(), self.layout.depth, channels[NORMAL]
                )
            yield replace(chunk, channels=channels)
