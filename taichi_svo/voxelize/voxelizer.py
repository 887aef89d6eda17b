"""From a binned part of a mesh to its chunks."""

from collections.abc import Iterator, Sequence

from taichi_svo.backend.device import Device, Scratch
from taichi_svo.budget import Budget
from taichi_svo.chunks import Chunk
from taichi_svo.options import Progress, ignore_progress
from taichi_svo.voxelize.columns import Columns
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.partition import Part
from taichi_svo.voxelize.plan import partitioner_for
from taichi_svo.voxelize.shading import Shader
from taichi_svo.voxelize.solid import Filler, expand_spans, paint
from taichi_svo.voxelize.surface import Surface, SurfaceVoxelizer, TriangleFeed


class Voxelizer:
    """With ``solid_spans``, the inside of a solid is not expanded into bricks."""

    def __init__(
        self,
        device: Device,
        job: Job,
        budget: Budget,
        shafts: Sequence[Part] = (),
        solid_spans: bool = False,
    ) -> None:
        self._job = job
        self._solid_spans = solid_spans and not job.needs_owners
        self._max_voxels = budget.chunk_voxels(job.needs_owners)
        self._partitioner = partitioner_for(job, budget)
        feed = TriangleFeed(Scratch(device), job.layout.depth, budget)
        self._surfaces = SurfaceVoxelizer(device, feed, self._max_voxels)
        if job.needs_owners:
            self._shader = Shader(device, feed, job)
        if job.solid:
            column_feed = TriangleFeed(Scratch(device), job.layout.depth, budget)
            self._filler = Filler(device, column_feed, Columns(job, budget, shafts))

    def chunks(
        self, parts: Sequence[Part], progress: Progress = ignore_progress
    ) -> Iterator[Chunk]:
        done = 0.0
        for part in parts:
            for partition, share in self._partitioner.partitions(part):
                yield from self._partition_chunks(partition)
                done += share
                progress("voxelize", min(1.0, done / len(parts)))

    def _partition_chunks(self, part: Part) -> Iterator[Chunk]:
        if not part.triangles.count:
            yield from self._solid_chunks(self._filler.gap(part.cell), None)
            return
        surface = self._surfaces.surface(part.cell, part.triangles)
        if surface is None:
            for child in self._partitioner.split(part, self._partitioner.nested_spool()):
                yield from self._partition_chunks(child)
            return
        occupied = surface.chunk.voxel_count > 0
        if occupied and self._job.needs_owners:
            self._shader.shade(surface, part.triangles)
        if self._job.solid:
            yield from self._solid_chunks(self._filler.filled(surface), surface)
        elif occupied:
            yield surface.chunk

    def _solid_chunks(self, filled: Chunk | None, surface: Surface | None) -> Iterator[Chunk]:
        if filled is None:
            return
        if self._solid_spans:
            yield filled
            return
        shaded = surface.chunk.on_host() if surface and self._job.needs_owners else None
        for chunk in expand_spans(filled, self._max_voxels):
            if self._job.needs_owners:
                paint(chunk, shaded, self._job)
            yield chunk
