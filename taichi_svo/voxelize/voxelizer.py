"""From the binned cells of a mesh to their chunks."""

from collections.abc import Iterable, Iterator, Sequence

from taichi_svo.core.arguments import Progress, ignore_progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Cell
from taichi_svo.runtime.device import Device
from taichi_svo.voxelize.binning import partitioner_for, thickened
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.shading import Shader
from taichi_svo.voxelize.solid import Filler, Interior, painted
from taichi_svo.voxelize.surface import SurfaceVoxelizer


class Voxelizer:
    """Turns binned cells into chunks, in which the inside of a solid comes as solid spans.

    A subclass makes other chunks of the same cells through `_gap_chunks` and `_chunks_at_once`.
    """

    @staticmethod
    def own_modules(interior: Interior) -> list[str]:
        """Return the names of the further modules whose kernels a subclass launches."""
        return []

    def __init__(
        self,
        device: Device,
        settings: VoxelizeSettings,
        budget: Budget,
        interior: Interior,
    ) -> None:
        self._settings, self._inside = settings, interior.voxels
        self._max_voxels = budget.chunk_voxels(settings.needs_owners or settings.options.fractions)
        self._may_overlap = interior.buries_faces
        self.partitioner = partitioner_for(device, settings, budget)
        self._feed = feed = TriangleFeed(device, settings.layout.grid, budget)
        self._surfaces = SurfaceVoxelizer(device, feed, self._max_voxels, settings.has_short_path)
        if settings.needs_owners:
            self._shader = Shader(device, feed, settings, interior.enclosure)
        if settings.options.is_solid:
            self._filler = Filler(device, settings, budget, interior.columns)

    def chunks(
        self, cells: Sequence[BinnedCell], progress: Progress = ignore_progress
    ) -> Iterator[Chunk]:
        done = 0.0
        for binned in cells:
            for partition, share in self.partitioner.partitions(binned):
                yield from self._partition_chunks(partition)
                done += share
                progress("voxelize", min(1.0, done / len(cells)))

    def _partition_chunks(self, binned: BinnedCell) -> Iterator[Chunk]:
        if binned.is_gap:
            yield from self._gap_chunks(binned.cell)
        elif (chunks := self._chunks_at_once(binned)) is not None:
            yield from chunks
        else:
            for child in self.partitioner.split(binned, self.partitioner.nested_spool()):
                yield from self._partition_chunks(child)

    def _gap_chunks(self, cell: Cell) -> Iterator[Chunk]:
        inside = self._inside.chunks_in(cell) if self._inside else self._filler.gap(cell)
        return self._solid_chunks(inside)

    def _chunks_at_once(self, binned: BinnedCell) -> Iterable[Chunk] | None:
        """Return a cell's chunks, or None if it has too many voxels to be done in one piece."""
        settings, is_patched = self._settings, binned.patches.count > 0
        if self._inside and not (settings.needs_owners or settings.options.fractions):
            return self._gap_chunks(binned.cell)
        triangles = binned.triangles
        if settings.thickens:
            triangles = thickened(triangles, settings, self.partitioner)
        if (surface := self._surfaces.surface(binned.cell, triangles)) is None:
            return None
        chunk: Chunk = surface.chunk
        if chunk.voxel_count and settings.needs_owners:
            chunk = self._shader.shade(surface, triangles)
        if not settings.options.is_solid:
            return [chunk] if chunk.voxel_count else []
        own = chunk.on_host() if settings.needs_owners or is_patched else None
        if is_patched and (settings.options.fractions or not self._inside):
            # The patches' crossings also need surface voxels to be stored at.
            surface = self._surfaces.surface(binned.cell, triangles, binned.patches)
        if surface is None:
            return None
        valued = [own] if own and settings.needs_owners else []
        if settings.options.fractions:
            valued.append(self._filler.fractions(surface, self._may_overlap))
        if self._inside:
            return self._solid_chunks(self._inside.chunks_in(binned.cell), *valued)
        return self._solid_chunks(
            [self._filler.filled(surface, own if is_patched else None)], *valued
        )

    def _solid_chunks(self, filled: Iterable[Chunk], *surfaces: Chunk) -> Iterator[Chunk]:
        for whole in (chunk for chunk in filled if chunk.voxel_count):
            if self._settings.layout.channels:
                yield from painted(whole, surfaces, self._settings, self._max_voxels)
            else:
                yield whole
