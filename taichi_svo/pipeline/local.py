"""Builds on this machine: from a mesh, or from voxels. Each returns the back end's name."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.core.stream import Sink, VoxelSource
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import VOXELS_PER_SECOND, device_for, lazy_device, quickest
from taichi_svo.pipeline.outputs import Sinks
from taichi_svo.pipeline.room import check_room, counted_census
from taichi_svo.pipeline.sources import dag_behind
from taichi_svo.runtime.device import Device
from taichi_svo.voxelize.binning import BinnedMesh
from taichi_svo.voxelize.sampling import sampled_census
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.solid import Interior
from taichi_svo.voxelize.voxelizer import Voxelizer


def kernel_modules(
    context: BuildContext, settings: VoxelizeSettings, interior: Interior
) -> list[str]:
    """Return the names of all kernel modules that a build from a mesh launches."""
    return [*_voxelizing_modules(settings, interior), *context.kernel_modules(settings.layout)]


def voxelizer_for(
    device: Device, settings: VoxelizeSettings, budget: Budget, interior: Interior
) -> Voxelizer:
    return _voxelizer_class(settings)(device, settings, budget, interior)


def _voxelizer_class(settings: VoxelizeSettings) -> type[Voxelizer]:
    if not settings.layout.band:
        return Voxelizer
    from taichi_svo.distance.band import BandVoxelizer

    return BandVoxelizer


def _voxelizing_modules(settings: VoxelizeSettings, interior: Interior) -> list[str]:
    return [*settings.kernel_modules, *_voxelizer_class(settings).own_modules(interior)]


def census_of(context: BuildContext, mesh: BinnedMesh, arch: str | None) -> Census:
    """Estimate a mesh's census by voxelizing samples, which takes a second or two."""
    settings = mesh.settings
    if settings.needs_owners and not (settings.has_cutouts or settings.options.fractions):
        # Its channels would only cost time.
        settings = replace(
            settings, layout=replace(settings.layout, channels=()), paints_outside=False
        )
    with device_for(arch, _voxelizing_modules(settings, mesh.interior)) as device:
        voxelizer = voxelizer_for(device, settings, context.budget, mesh.interior)
        return sampled_census(voxelizer, mesh.cells)


def voxelize(context: BuildContext, mesh: BinnedMesh, in_memory: Sink | None) -> str:
    settings, progress = mesh.settings, context.progress
    progress("start", 0.0)
    with lazy_device(context.arch, kernel_modules(context, settings, mesh.interior)) as device:
        sinks = Sinks(context, context.outputs, settings.layout, device, in_memory)
        voxelizer = voxelizer_for(device(), settings, context.budget, mesh.interior)
        progress("voxelize", 0.0)
        sinks.feed(voxelizer.chunks(mesh.cells, progress))
        return device().arch


def transcode(
    context: BuildContext, source: VoxelSource, in_memory: Sink | None, original: VoxelSource
) -> str:
    """Write voxels to the outputs. Their ``original`` may know how many there are."""
    most = min(getattr(original, "voxel_count", 0), math.prod(source.layout.grid.shape))
    voxels = most if source.layout.grid.steps == original.layout.grid.steps else 0
    count = partial(counted_census, source, context.budget.chunk_voxels(payload=True), voxels)
    check_room(context, source.layout, Census.at_most(most, most), count)
    modules = context.kernel_modules(source.layout)
    seconds = (most or math.prod(source.layout.grid.shape) / 64) / VOXELS_PER_SECOND
    with lazy_device(quickest(context.arch, seconds), modules) as device:
        context.progress("start", 0.0)
        arch = device().arch if modules or context.arch != "auto" else "cpu"
        sinks = Sinks(context, context.outputs, source.layout, device, in_memory)
        # Further channels are cut into runs by the voxels, so they cannot be copied by node.
        is_plain = source.layout.depth >= BRICK_HEIGHT and not source.layout.extra_channels
        dag = dag_behind(source) if is_plain else None
        if not (dag and sinks.copy(dag)):
            sinks.feed(_reported(source, context, voxels))
    return arch


def _reported(source: VoxelSource, context: BuildContext, voxels: int) -> Iterator[Chunk]:
    done = 0
    context.progress("copy", 0.0)
    for chunk in source.chunks(context.budget.chunk_voxels(payload=True)):
        yield chunk
        done += chunk.voxel_count
        passed = (chunk.cell.key + 1) / 8 ** (source.layout.depth - chunk.cell.height)
        context.progress("copy", min(1.0, done / voxels) if voxels else passed)
