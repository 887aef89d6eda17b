"""The first of two passes over a mesh whose inside cannot be told one cell at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Cell
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.runtime.steps import Resources
from taichi_svo.storage.spool import Stored
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.storage.stored_voxels import stored_in
from taichi_svo.voxelize.kernels import gates
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.solid import Filler, Interior
from taichi_svo.voxelize.surface import Surface
from taichi_svo.voxelize.voxelizer import Voxelizer


class Traced(NamedTuple):
    """What a stretch of cells holds, as lists of chunks in Morton order."""

    walls: list[StoredChunk]  # the surface, and whatever the winding number puts inside
    wound: list[StoredChunk]  # the inside by the winding number, under the rule that is asked for
    cavities: list[StoredChunk]  # the centres within the surfaces of cavities
    # Each comes with a row for each brick: its centres that are surely inside, and its gates.
    surfaces: list[tuple[StoredChunk, Stored]]
    overlaps: bool  # whether any centre lies inside twice


class WallTracer(Voxelizer):
    """It gathers what a flood needs, or if there is to be none, just the centres inside."""

    def __init__(
        self, resources: Resources, settings: VoxelizeSettings, interior: Interior, floods: bool
    ) -> None:
        super().__init__(resources.device, settings, resources.budget, interior)
        self._spool, self._scratch, self._floods = (
            resources.spool,
            Scratch(resources.device),
            floods,
        )
        self._winds, self._hollows = bool(interior.columns), None
        if interior.cavities:
            self._hollows = Filler(resources.device, settings, resources.budget, interior.cavities)
        self._traced = Traced([], [], [], [], False)

    def trace(self, cells: Sequence[BinnedCell]) -> Traced:
        self._traced.walls.extend(stored_in(self._spool, self.chunks(cells)))
        return self._traced._replace(overlaps=self._winds and self._filler.has_seen_overlaps())

    def _gap_chunks(self, cell: Cell) -> Iterator[Chunk]:
        if self._hollows:
            self._traced.cavities.extend(stored_in(self._spool, self._hollows.gap(cell)))
        full = list(self._filler.gap(cell)) if self._winds else []
        self._keep_wound(full)
        return iter(full if self._floods else ())

    def _chunks_at_once(self, binned: BinnedCell) -> Iterable[Chunk] | None:
        cell, by_centres = binned.cell, self._settings.needs_centres
        bins = [binned.triangles] if self._floods else [binned.triangles, binned.patches]
        if (surface := self._surfaces.surface(cell, *bins)) is None:
            return None
        if not self._floods:
            self._keep_wound([self._filler.centres(surface)])
            return []
        own = surface.chunk.on_host()
        marks = self._marks(surface, binned) if by_centres else None
        if binned.patches.count:
            surface = self._surfaces.surface(cell, binned.triangles, binned.patches)
        if surface is None:
            return None
        walls, sure = own, np.zeros_like(own.masks)
        if self._winds:
            filling = self._filler.filling(surface)
            sure, walls = filling.masks_at(own.keys), filling.chunk(own)
            on_triangles = None if marks is None else replace(own, masks=marks[:, -1])
            if self._hollows:
                self._keep_wound([filling.chunk(on_triangles) if by_centres else walls])
                self._traced.cavities.extend(
                    stored_in(self._spool, [self._hollows.centres(surface)])
                )
        if marks is not None and own.voxel_count:
            rows = np.column_stack([sure | marks[:, gates.ON_TRIANGLE], marks[:, :6]])
            stored = StoredChunk.put(self._spool, own), Stored.put(self._spool, rows)
            self._traced.surfaces.append(stored)
        return [walls]

    def _keep_wound(self, chunks: Iterable[Chunk]) -> None:
        if self._hollows or not self._floods:
            self._traced.wound.extend(stored_in(self._spool, chunks))

    def _marks(self, surface: Surface, binned: BinnedCell) -> Array:
        device, words = self._scratch.device, 2 * gates.MARKS * surface.chunk.brick_count
        marks = self._scratch.filled("marks", words, 0)
        for region in self._feed.regions(binned.triangles, binned.cell):
            large = self._feed.list_for("large", region)
            device.launch(gates.mark_gates, region, large, surface.table, marks)
        return device.download(marks, words, np.int32).view(np.uint64).reshape(-1, gates.MARKS)
