"""The first pass over a mesh: snap it, bin it, and size up the work."""

import math
from collections.abc import Iterable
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
from taichi_svo.kernels import forest
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.host import host_device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin, Bins
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.clip import Clipped, clip_batch, clip_points
from taichi_svo.voxelize.feed import records_on_host
from taichi_svo.voxelize.kernels import shells as shell_kernels
from taichi_svo.voxelize.kernels import survey
from taichi_svo.voxelize.kernels.inputs import DeviceBatch
from taichi_svo.voxelize.lattice import Frame, Snapper
from taichi_svo.voxelize.mending.shells import Faces, Shells
from taichi_svo.voxelize.partition import BinnedCell, Partitioner, Splitter
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.solid import Interior
from taichi_svo.voxelize.textures import Atlas
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH, MATERIAL_BITS


@dataclass
class BinnedMesh:
    name: str
    settings: VoxelizeSettings
    cells: list[BinnedCell]  # in Morton order
    interior: Interior
    needs_flood: bool  # whether `operations.inside` has to complete the interior
    surface_voxels: int  # This is a low estimate, unless faces overlap.
    most: Census
    open_edges: int


def surface_voxels(records: Array, depth: int) -> Array:
    """Return a low estimate of each triangle's voxels: one for each column that it covers."""
    a, b, c = np.ascontiguousarray(records[:, :9].T, np.float32).reshape(3, 3, -1)
    (bx, by, bz), (cx, cy, cz) = b - a, c - a
    shadows = np.abs(np.stack([by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx]))
    columns: Array = shadows.max(axis=0) * (0.5 / 4 ** (LATTICE_BITS - depth))
    return columns


def partitioner_for(device: Device, settings: VoxelizeSettings, budget: Budget) -> Partitioner:
    grid, is_solid = settings.layout.grid, settings.options.is_solid
    return Partitioner(device, grid, budget, gaps=is_solid, margin=settings.margin)


def thickened(triangles: Bin, settings: VoxelizeSettings, partitioner: Partitioner) -> Bin:
    """Return each triangle, and again half a voxel up and down the diagonal."""
    grid, bins = (
        settings.layout.grid,
        Bins(partitioner.nested_spool(), 1, triangles.width, np.int32),
    )
    shift = LATTICE_BITS - grid.depth
    for records in triangles.batches(partitioner.budget.batch_triangles):
        copies, ways = records.repeat(3, axis=0), np.tile([0, 1, -1], len(records))
        moved = copies[:, :GEOMETRY_WIDTH] + (ways[:, None] << (shift - 1))
        copies[:, :GEOMETRY_WIDTH] = np.clip(moved, 0, np.tile(grid.shape, 3) << shift)
        if settings.paints_outside:
            copies[:, -1] |= ways << MATERIAL_BITS
        bins.add_sorted(copies, np.array([len(copies)]))
    return bins[0]


def bin_mesh(
    device: Device,
    mesh: Mesh,
    settings: VoxelizeSettings,
    budget: Budget,
    spool: Spool,
    progress: Progress,
    interior: Interior | None = None,
) -> BinnedMesh:
    """Bin a mesh. If its ``interior`` is known already, it is not mended."""
    grid, solid, frame = settings.layout.grid, settings.options.is_solid, Frame.of(mesh, settings)
    band = settings.layout.band
    snapper = Snapper(device, frame, mesh, settings)
    binner = _Binner(device, frame, settings, budget, spool)
    binner.winds &= interior is None
    faces = Faces(mesh, frame, budget) if binner.winds else None
    needs_attributes, done = (
        settings.layout.payload or settings.has_cutouts or settings.colors_mesh,
        0,
    )
    atlas = Atlas(device, settings.textures) if band and settings.has_cutouts else None
    for batch in prefetched(mesh.batches(budget.batch_triangles, needs_attributes)):
        for part in atlas.opaque_parts(batch, grid.voxel_size / 2) if atlas else [batch]:
            snapped = snapper.records(part, done)
            if faces:
                faces.add(part, records_on_host(device, snapped))
            binner.add(part, snapped)
        done += len(batch)
        progress("partition", done / mesh.triangle_count)
    needs_flood, buries_faces, open_edges = settings.options.floods and not interior, False, 0
    if faces:
        progress("mend", 0.0)
        needs_flood, buries_faces, open_edges = _mend(device, faces, binner, settings, budget)
    cells = binner.cells.cells()
    steps = 2 ** (LATTICE_BITS - grid.depth)  # along a voxel
    surface = int(binner.clipped_voxels if frame.clips else snapper.covered_steps / steps**2)
    # A triangle sets up to three voxels for each that it covers, and some more along its edges.
    most = (3 * surface + 8 * mesh.triangle_count) * (1 + 2 * band.width if band else 1)
    room = min(math.prod(grid.shape), sum(8**entry.cell.height for entry in cells))
    census = Census.at_most(room if solid else min(most, room), min(most, room))
    surface *= not settings.has_cutouts
    found = Interior(binner.columns.cells(), binner.cavities.cells(), buries_faces=buries_faces)
    return BinnedMesh(
        mesh.name, settings, cells, interior or found, needs_flood, surface, census, open_edges
    )


def warn_if_open(mesh: BinnedMesh) -> None:
    if mesh.open_edges:
        warn(
            f"{mesh.name}: the mesh has {mesh.open_edges:,} open edges, so the fill had to "
            "guess where its inside ends. If that is wrong, try --fill outer, or --seal R."
        )


def _mend(
    device: Device, faces: Faces, binner: "_Binner", settings: VoxelizeSettings, budget: Budget
) -> tuple[bool, bool, int]:
    """Bin the patches. Return whether a flood is needed, if there are parts, and the open edges."""
    floods = settings.options.floods
    with host_device([shell_kernels.__name__, forest.__name__]) as cpu:
        shells = Shells(cpu or device, faces, budget)
    if shells.is_one_clean_body:
        return floods, False, 0
    from taichi_svo.voxelize.mending.patches import KERNEL_MODULES, Patches

    with host_device(KERNEL_MODULES) as cpu:
        patches = Patches(cpu or device, faces, shells, budget, closed_only=floods)
        # A copy of a face crosses the columns in the face's own voxels, unless both were clipped.
        binner.add_patches(patches.copies(), binner.columns, sets_voxels=faces.frame.clips)
        binner.add_patches(
            patches.membranes(settings.layout.grid), binner.columns, sets_voxels=True
        )
        if patches.needs_flood:
            binner.add_patches(patches.cavities(), binner.cavities, sets_voxels=False)
    return floods or patches.needs_flood, patches.has_parts, patches.open_edges


class _Binner:
    """Clips triangles, and hands them to the cells, and for a solid to the columns."""

    def __init__(
        self, device: Device, frame: Frame, settings: VoxelizeSettings, budget: Budget, spool: Spool
    ) -> None:
        self._device, self._frame, self._scratch = device, frame, Scratch(device)
        self._grid, self._budget, options = settings.layout.grid, budget, settings.options
        # A flood needs no winding number, but for keeping it out of the parts that the grid cuts.
        self.winds = options.is_solid and (frame.clips or not options.floods)
        root, width = Cell(self._grid.depth), settings.record_width
        self.cells = partitioner_for(device, settings, budget).splitter(root, width, spool)
        # When clipping, the columns also take what lies under the grid, which has only points.
        self._column_width = GEOMETRY_WIDTH if frame.clips else width
        columns = Partitioner(device, self._grid, budget, columns=True)
        self.columns = columns.splitter(root, self._column_width, spool)
        self.cavities = columns.splitter(root, self._column_width, spool)
        self.clipped_voxels = 0.0

    def add(self, batch: Triangles, snapped: DeviceBatch) -> None:
        if self._frame.clips:
            records, under = self._clipped(batch, snapped)
            self.clipped_voxels += float(
                surface_voxels(records, self._grid.depth).sum(dtype=np.float64)
            )
            self.cells.add_from_host(records)
            if self.winds:
                self.columns.add_from_host(np.concatenate([records[:, :GEOMETRY_WIDTH], under]))
            return
        self.cells.add(snapped)
        if self.winds:
            self.columns.add(snapped)

    def add_patches(self, patches: Iterable[Array], columns: Splitter, sets_voxels: bool) -> None:
        """Crossings are stored at voxels, so a patch that may set new ones goes to cells too."""
        padding = (0, 0), (0, self._column_width - GEOMETRY_WIDTH)
        for points in patches:
            for span in spans(len(points), self._budget.batch_triangles):
                records, under = clip_points(self._frame, points[span])
                self.cells.add_from_host(records[: len(records) * sets_voxels], are_patches=True)
                columns.add_from_host(np.pad(np.concatenate([records, under]), padding))

    def _clipped(self, batch: Triangles, snapped: DeviceBatch) -> Clipped:
        device, places = self._device, self._scratch.ints("places", snapped.count)
        device.launch(survey.locate_triangles, snapped, self._frame.far_sides, self.winds, places)
        places = device.download(places, snapped.count, np.int32)
        return clip_batch(self._frame, batch, records_on_host(device, snapped), places)
