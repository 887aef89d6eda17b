"""From the binned cells of a mesh to their chunks."""

from collections.abc import Iterator, Sequence

from taichi_svo.core.arguments import Progress, ignore_progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.runtime.device import Device
from taichi_svo.voxelize.binning import partitioner_for
from taichi_svo.voxelize.columns import Columns
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.shading import Shader
from taichi_svo.voxelize.solid import Filler, paint
from taichi_svo.voxelize.surface import Surface, SurfaceVoxelizer


class Voxelizer:
    """With ``solid_spans``, the inside of a solid is not expanded into bricks."""

    def __init__(
        self,
        device: Device,
        settings: VoxelizeSettings,
        budget: Budget,
        columns: Sequence[BinnedCell] = (),
        solid_spans: bool = False,
    ) -> None:
        self._settings, depth = settings, settings.layout.depth
        self._solid_spans = solid_spans and not settings.needs_owners
        self._max_voxels = budget.chunk_voxels(settings.needs_owners)
        self._partitioner = partitioner_for(device, settings, budget)
        feed = TriangleFeed(device, depth, budget)
        self._surfaces = SurfaceVoxelizer(device, feed, self._max_voxels, settings.has_short_path)
        if settings.needs_owners:
            self._shader = Shader(device, feed, settings)
        if settings.options.solid:
            column_feed = TriangleFeed(device, depth, budget)
            self._filler = Filler(device, column_feed, Columns(device, depth, budget, columns))

    def chunks(
        self, cells: Sequence[BinnedCell], progress: Progress = ignore_progress
    ) -> Iterator[Chunk]:
        done = 0.0
        for binned in cells:
            for partition, share in self._partitioner.partitions(binned):
                yield from self._partition_chunks(partition)
                done += share
                progress("voxelize", min(1.0, done / len(cells)))

    def _partition_chunks(self, binned: BinnedCell) -> Iterator[Chunk]:
        if not binned.triangles.count:
            yield from self._solid_chunks(self._filler.gap(binned.cell), None)
            return
        surface = self._surfaces.surface(binned.cell, binned.triangles)
        if surface is None:
            for child in self._partitioner.split(binned, self._partitioner.nested_spool()):
                yield from self._partition_chunks(child)
            return
        chunk: Chunk = surface.chunk
        if chunk.voxel_count and self._settings.needs_owners:
            chunk = self._shader.shade(surface, binned.triangles)
        if self._settings.options.solid:
            yield from self._solid_chunks(self._filler.filled(surface), surface)
        elif chunk.voxel_count:
            yield chunk

    def _solid_chunks(self, filled: Chunk | None, surface: Surface | None) -> Iterator[Chunk]:
        if filled is None:
            return
        if self._solid_spans:
            yield filled
            return
        has_channels = self._settings.needs_owners
        shaded = surface.chunk.on_host() if surface and has_channels else None
        for chunk in filled.expanded(self._max_voxels):
            if has_channels:
                paint(chunk, shaded, self._settings)
            yield chunk
