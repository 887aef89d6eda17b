"""Voxel sources made from others: at a coarser level, cropped, or with another payload."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from taichi_svo.core.arrays import run_starts
from taichi_svo.core.boxes import voxel_bounds
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import PAYLOAD, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.coarsen import coarsened_chunks
from taichi_svo.core.colors import recolored
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import BRICK_HEIGHT, PARTITION_HEIGHT, Grid
from taichi_svo.core.job_options import BuildOptions
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.placement import check_seal
from taichi_svo.core.stream import Layout, VoxelSource, listed_chunks
from taichi_svo.formats.voxels.sorting import Batches, SortedVoxels
from taichi_svo.pipeline.devices import device_for, local_runner, quickest
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import SpooledTree
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in

if TYPE_CHECKING:
    from taichi_svo.dag.reader import DagReader

# Sorting so many voxels takes about as long as shifting a partition, or as loading the kernels.
_PARTITION_COST, _START_COST = 1 << 13, 1 << 20


def at_depth(source: VoxelSource, depth: int, channels: tuple[Channel, ...]) -> VoxelSource:
    """Return ``source`` on a grid of this depth. Of its channels, only these need be kept."""
    return source if depth == source.layout.depth else _CoarseSource(source, depth, channels)


def as_asked(source: VoxelSource, options: BuildOptions, budget: Budget) -> VoxelSource:
    """Return the voxels as the options ask. They can be coarsened, filled and cropped."""
    options.refuse_those_for_meshes()
    depth, payload = _depth_for(source.layout.grid, options.placement.size), options.wants_payload
    channels = source.layout.extra_channels
    if payload or (payload is None and source.layout.payload):
        channels = (*PAYLOAD, *channels)
    levels = bool(options.levels) or (source.layout.levels and payload is not False)
    source = at_depth(source, depth, channels)
    source = _flooded(source, options, budget) if options.floods else source
    source = _RecoloredSource(source, Layout(source.layout.grid, channels, levels), options)
    return cropped(source, budget) if options.crop else source


def _flooded(source: VoxelSource, options: BuildOptions, budget: Budget) -> VoxelSource:
    """Fill what the voxels enclose. The new ones get each channel's fill."""
    from taichi_svo.operations import booleans, flood, seal
    from taichi_svo.operations.kernels import booleans as boolean_kernels

    grid, channels = source.layout.grid, source.layout.channels
    check_seal(grid, options.seal)
    limit, arch = budget.chunk_voxels(bool(channels)), quickest(options.arch, 0)
    geometry = (chunk.with_channels(()) for chunk in source.chunks(limit))
    walls = StoredVoxels(grid, list(stored_in(Spool(budget), geometry)))
    modules = flood.KERNEL_MODULES + seal.KERNEL_MODULES * bool(options.seal)
    with local_runner(arch, modules, budget) as runner:
        solid = seal.sealed(runner, walls, options.seal or 0, budget)
    chunks: Iterator[Chunk] = (
        p.with_channels(channels) for stored in solid.stored for p in stored.load().split(limit)
    )
    if channels:
        borrow = partial(device_for, arch, [boolean_kernels.__name__])
        union = booleans.Boolean("union", grid.depth, limit, borrow)
        own = (chunk.with_channels(channels) for chunk in source.chunks(limit))
        chunks = union.chunks(chunks, own)
    tree = SpooledTree(source.layout, budget, source.files)
    for chunk in chunks:
        tree.add(chunk)
    return tree


def cropped(source: VoxelSource, budget: Budget) -> VoxelSource:
    """Crop to a padded or oblong source's own shape, or otherwise to the box of its voxels."""
    grid, limit = source.layout.grid, budget.chunk_voxels(payload=True)
    if grid.is_padded or min(grid.shape) < max(grid.shape):
        same = copy(source)
        same.layout = replace(source.layout, grid=grid.cropped())
        return same
    tree, boxes, cost = SpooledTree(source.layout, budget, source.files), [], _START_COST
    for chunk in source.chunks(budget.chunk_voxels(bool(source.layout.channels))):
        tree.add(chunk)
        boxes.append(voxel_bounds(chunk))
        partitions = chunk.keys >> (3 * (PARTITION_HEIGHT - BRICK_HEIGHT))
        cost += _PARTITION_COST * (len(run_starts(partitions)) - 1)
    corners = np.vstack(boxes or [np.zeros(3, int)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    fitted = grid.boxed(low, high - low + 1)
    if tree.voxel_count > cost:
        from taichi_svo.operations import shifting
        from taichi_svo.operations.kernels import shifting as kernels

        borrow = partial(device_for, None, [kernels.__name__])
        return shifting.ShiftedVoxels(tree, low, fitted, budget, borrow)

    def moved() -> Batches:
        return ((chunk.coords() - low, chunk.channels) for chunk in listed_chunks(tree, limit))

    return SortedVoxels(replace(source.layout, grid=fitted), moved, budget, source.files)


def dag_behind(source: VoxelSource) -> "DagReader | None":
    """Return a DAG whose top levels are the source's voxels, with any payload unchanged."""
    from taichi_svo.dag.reader import DagReader

    if isinstance(source, _RecoloredSource | _CoarseSource):
        is_changed = source.layout.payload and not source.keeps_payload
        return None if is_changed else dag_behind(source.original)
    return source if isinstance(source, DagReader) else None


def _depth_for(grid: Grid, size: int | None) -> int:
    """Return the depth of the level whose tree, or whose longest side, is ``size`` wide."""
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
    """A source on a coarser grid, in which a cell is set if any voxel in it is."""

    keeps_payload = False

    def __init__(self, source: VoxelSource, depth: int, channels: tuple[Channel, ...]) -> None:
        self.original, self.files = source, source.files
        shared = tuple(channel for channel in source.layout.channels if channel in channels)
        self.layout = replace(
            source.layout, grid=source.layout.grid.coarsened(depth), channels=shared
        )

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        depth, channels = self.layout.depth, self.layout.channels
        if not channels and (dag := dag_behind(self)):  # Its top levels are enough.
            yield from dag.geometry(depth, max_voxels)
            return
        fine, dropped = self.original.chunks(max_voxels), self.original.layout.depth - depth
        for chunk in coarsened_chunks(fine, depth, dropped, channels):
            yield from chunk.split(max_voxels)


class _RecoloredSource:
    """A source with the channels of ``layout``, and coloured by the options' mode."""

    def __init__(self, source: VoxelSource, layout: Layout, options: TreeOptions) -> None:
        self.original, self.layout, self.files = source, layout, source.files
        self._mode, self._plain = options.color_mode, options.plain_color
        self.keeps_payload = source.layout.payload and self._mode == "model"

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for found in self.original.chunks(max_voxels):
            chunk, depth = found.with_channels(self.layout.channels), self.layout.depth
            if self._mode == "model":
                yield chunk
            else:
                yield from recolored(chunk, self._mode, self._plain, depth, max_voxels)
