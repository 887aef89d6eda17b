"""Builds on this machine: from a mesh, or from voxels. Each returns the back end's name."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from taichi_svo.core.census import Census
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.core.stream import Sink, VoxelSource
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import device_for, lazy_device
from taichi_svo.pipeline.outputs import Sinks
from taichi_svo.pipeline.room import check_room, counted_census
from taichi_svo.pipeline.sources import dag_behind
from taichi_svo.voxelize.binning import BinnedMesh
from taichi_svo.voxelize.sampling import sampled_census
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.voxelizer import Voxelizer


def kernel_modules(context: BuildContext, settings: VoxelizeSettings) -> list[str]:
    """All that a build from a mesh launches."""
    return [*settings.kernel_modules, *context.kernel_modules(settings.layout)]


def census_of(context: BuildContext, mesh: BinnedMesh, arch: str | None) -> Census:
    """An estimate, which takes a second or two."""
    settings = mesh.settings
    if not settings.has_cutouts:  # Otherwise the channels decide no voxel, and would cost time.
        settings = replace(settings, layout=replace(settings.layout, channels=()))
    with device_for(arch, settings.kernel_modules) as device:
        voxelizer = Voxelizer(device, settings, context.budget, mesh.columns, solid_spans=True)
        return sampled_census(voxelizer, mesh.cells)


def voxelize(context: BuildContext, mesh: BinnedMesh, in_memory: Sink | None) -> str:
    settings, budget, progress = mesh.settings, context.budget, context.progress
    progress("start", 0.0)
    with lazy_device(context.arch, kernel_modules(context, settings)) as device:
        sinks = Sinks(
            (context.destination(o, settings.layout, device) for o in context.outputs), in_memory
        )
        voxelizer = Voxelizer(device(), settings, budget, mesh.columns, sinks.take_solid_spans)
        progress("voxelize", 0.0)
        sinks.feed(voxelizer.chunks(mesh.cells, progress), progress)
        return device().arch


def transcode(
    context: BuildContext, source: VoxelSource, in_memory: Sink | None, original: VoxelSource
) -> str:
    """The source was made from the ``original``, which may know its number of voxels."""
    most = min(getattr(original, "voxel_count", 0), math.prod(source.layout.grid.shape))
    voxels = most if source.layout.grid.voxel_size == original.layout.grid.voxel_size else 0
    count = partial(counted_census, source, context.budget.chunk_voxels(payload=True), voxels)
    check_room(context, source.layout, Census.at_most(most, most), count)
    modules = context.kernel_modules(source.layout)
    with lazy_device(context.arch, modules) as device:
        context.progress("start", 0.0)
        arch = device().arch if modules or context.arch != "auto" else "cpu"
        sinks = Sinks(
            (context.destination(o, source.layout, device) for o in context.outputs), in_memory
        )
        dag = dag_behind(source) if source.layout.depth >= BRICK_HEIGHT else None
        if not (dag and sinks.copy(dag, context.progress)):
            sinks.feed(_reported(source, context, voxels), context.progress)
    return arch


def _reported(source: VoxelSource, context: BuildContext, voxels: int) -> Iterator[Chunk]:
    done = 0
    context.progress("copy", 0.0)
    for chunk in source.chunks(context.budget.chunk_voxels(payload=True)):
        yield chunk
        done += chunk.voxel_count
        passed = (chunk.cell.key + 1) / 8 ** (source.layout.depth - chunk.cell.height)
        context.progress("copy", min(1.0, done / voxels) if voxels else passed)
