"""The first pass over a mesh: snap it, bin it, and size up the work."""

import math
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arguments import Progress
from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.errors import warn
from taichi_svo.core.grid import LATTICE_BITS, Cell
from taichi_svo.core.mesh import Mesh, Triangles
from taichi_svo.core.threads import prefetched
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Groups
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.clip import Clipped, clip_batch, clip_points
from taichi_svo.voxelize.feed import group_size_for, records_on_host
from taichi_svo.voxelize.kernels import survey
from taichi_svo.voxelize.kernels.inputs import DeviceBatch
from taichi_svo.voxelize.lattice import Frame, Snapper
from taichi_svo.voxelize.partition import BinnedCell, Partitioner
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.textures import Atlas
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH


@dataclass
class BinnedMesh:
    settings: VoxelizeSettings
    cells: list[BinnedCell]  # in Morton order
    columns: list[BinnedCell]  # for a solid: the triangles again, binned in x and y alone
    surface_voxels: int  # This is a low estimate, unless faces overlap.
    most: Census


def surface_voxels(records: Array, depth: int) -> Array:
    """Return a low estimate of each triangle's voxels: one for each column that it covers."""
    a, b, c = np.ascontiguousarray(records[:, :9].T, np.float32).reshape(3, 3, -1)
    (bx, by, bz), (cx, cy, cz) = b - a, c - a
    shadows = np.abs(np.stack([by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx]))
    columns: Array = shadows.max(axis=0) * (0.5 / 4 ** (LATTICE_BITS - depth))
    return columns


def partitioner_for(device: Device, settings: VoxelizeSettings, budget: Budget) -> Partitioner:
    band = settings.layout.band
    return Partitioner(
        device,
        settings.layout.grid,
        budget,
        gaps=settings.options.is_solid,
        margin=band.width if band else 0,
    )


def bin_mesh(
    device: Device,
    mesh: Mesh,
    settings: VoxelizeSettings,
    budget: Budget,
    spool: Spool,
    progress: Progress,
) -> BinnedMesh:
    grid, solid, frame = settings.layout.grid, settings.options.is_solid, Frame.of(mesh, settings)
    band = settings.layout.band
    snapper = Snapper(device, frame, mesh, settings.record_width)
    binner = _Binner(device, frame, settings, budget, spool)
    body = SolidSurvey(Scratch(device), mesh.triangle_count * solid, budget)
    needs_attributes, done = settings.layout.payload or settings.has_cutouts, 0
    atlas = Atlas(device, settings.textures) if band and settings.has_cutouts else None
    for batch in prefetched(mesh.batches(budget.batch_triangles, needs_attributes)):
        for part in atlas.opaque_parts(batch, grid.voxel_size / 2) if atlas else [batch]:
            snapped = snapper.records(part, done)
            if solid:
                body.add(snapped)
            binner.add(part, snapped)
        done += len(batch)
        progress("partition", done / mesh.triangle_count)
    if solid and not body.is_clean():
        from taichi_svo.voxelize.mending.patches import patches_for

        for points in patches_for(mesh, frame, grid, budget, progress):
            for span in spans(len(points), budget.batch_triangles):
                binner.add_patches(points[span])

    cells = binner.cells.cells()
    if not solid and not cells:
        warn(f"{mesh.name}: no triangle lies within the bounds, so the tree is empty.")
    steps = 2 ** (LATTICE_BITS - grid.depth)  # along a voxel
    surface = int(binner.clipped_voxels if frame.clips else snapper.covered_steps / steps**2)
    # A triangle sets up to three voxels for each that it covers, and some more along its edges.
    most = (3 * surface + 8 * mesh.triangle_count) * (1 + 2 * band.width if band else 1)
    room = min(math.prod(grid.shape), sum(8**entry.cell.height for entry in cells))
    census = Census.at_most(room if solid else min(most, room), min(most, room))
    surface *= not settings.has_cutouts
    return BinnedMesh(settings, cells, binner.columns.cells(), surface, census)


class _Binner:
    """Clips triangles, and hands them to the cells, and for a solid to the columns."""

    def __init__(
        self, device: Device, frame: Frame, settings: VoxelizeSettings, budget: Budget, spool: Spool
    ) -> None:
        self._device, self._frame, self._scratch = device, frame, Scratch(device)
        self._grid, self._solid = settings.layout.grid, settings.options.is_solid
        self._thickens = settings.options.by_centres and settings.needs_owners
        root, width = Cell(self._grid.depth), settings.record_width
        self.cells = partitioner_for(device, settings, budget).splitter(root, width, spool)
        # When clipping, the columns also take what lies under the grid, which has only points.
        self._column_width = GEOMETRY_WIDTH if frame.clips else width
        columns = Partitioner(device, self._grid, budget, columns=True)
        self.columns = columns.splitter(root, self._column_width, spool)
        self.clipped_voxels = 0.0

    def add(self, batch: Triangles, snapped: DeviceBatch) -> None:
        if self._frame.clips:
            records, under = self._clipped(batch, snapped)
            self.clipped_voxels += float(
                surface_voxels(records, self._grid.depth).sum(dtype=np.float64)
            )
            self.cells.add_from_host(self._thickened(records) if self._thickens else records)
            if self._solid:
                self.columns.add_from_host(np.concatenate([records[:, :GEOMETRY_WIDTH], under]))
            return
        if self._thickens:
            self.cells.add_from_host(self._thickened(records_on_host(self._device, snapped)))
        else:
            self.cells.add(snapped)
        if self._solid:
            self.columns.add(snapped)

    def add_patches(self, points: Array) -> None:
        records, under = clip_points(self._frame, points)
        self.cells.add_from_host(records, are_patches=True)
        padding = (0, 0), (0, self._column_width - GEOMETRY_WIDTH)
        self.columns.add_from_host(np.pad(np.concatenate([records, under]), padding))

    def _clipped(self, batch: Triangles, snapped: DeviceBatch) -> Clipped:
        device, places = self._device, self._scratch.ints("places", snapped.count)
        device.launch(survey.locate_triangles, snapped, self._frame.far_sides, self._solid, places)
        places = device.download(places, snapped.count, np.int32)
        return clip_batch(self._frame, batch, records_on_host(device, snapped), places)

    def _thickened(self, records: Array) -> Array:
        """Return each triangle, and again half a voxel up and down the diagonal.

        By centres, the outermost voxel may have the surface in its neighbour. One of the copies
        then meets it, and gives it a colour.
        """
        half, copies = 1 << (LATTICE_BITS - self._grid.depth - 1), records.repeat(3, axis=0)
        moved = copies[:, :GEOMETRY_WIDTH] + np.tile([0, half, -half], len(records))[:, None]
        copies[:, :GEOMETRY_WIDTH] = np.clip(moved, 0, 3 * self._frame.far_sides)
        return copies


class SolidSurvey:
    """Gathers what `survey.measure_solid` finds."""

    def __init__(self, scratch: Scratch, triangles: int, budget: Budget) -> None:
        self._scratch, self._boundary, self.volume = scratch, 0, 0.0
        self._edges = Groups(2 * triangles, 1, budget)

    @property
    def is_closed(self) -> bool:
        return self._boundary % 2**64 == 0

    def is_clean(self) -> bool:
        """Return whether each edge has just two faces, which run along it in opposite ways."""
        in_order = (np.sort(rows[:, 0]) for rows in self._edges)
        return self.is_closed and not any((keys[1:] == keys[:-1]).any() for keys in in_order)

    def add(self, batch: DeviceBatch) -> None:
        device = self._scratch.device
        group_size = group_size_for(device, batch.count)
        groups = -(-batch.count // group_size)
        boundaries = self._scratch.get("boundaries", groups, np.uint64)
        volumes = self._scratch.get("volumes", groups, np.float32)
        edges = self._scratch.get("edges", 3 * batch.count, np.uint64)
        device.launch(survey.measure_solid, batch, group_size, boundaries, volumes, edges)
        self._boundary += int(device.download(boundaries, groups, np.uint64).sum())
        self.volume += float(device.download(volumes, groups, np.float32).sum(dtype=np.float64))
        hashes = device.download(edges, 3 * batch.count, np.uint64).view(np.int64)
        self._edges.add(hashes.compress(hashes != 0)[:, None])
