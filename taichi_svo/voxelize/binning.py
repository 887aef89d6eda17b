"""The first pass over a mesh: snap it, bin it, and size up the work."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arguments import Progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import warn
from taichi_svo.core.grid import LATTICE_BITS, Cell
from taichi_svo.core.mesh import Mesh
from taichi_svo.core.prefetch import prefetched
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.clip import clip_batch
from taichi_svo.voxelize.feed import DeviceBatch, group_size_for
from taichi_svo.voxelize.kernels import survey
from taichi_svo.voxelize.lattice import Frame, Snapper
from taichi_svo.voxelize.measure import surface_voxels
from taichi_svo.voxelize.partition import BinnedCell, Partitioner
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH


@dataclass
class BinnedMesh:
    settings: VoxelizeSettings
    cells: list[BinnedCell]  # in Morton order
    columns: list[BinnedCell]  # for a solid: the triangles again, binned in x and y alone
    least_voxels: int  # a low estimate


def partitioner_for(device: Device, settings: VoxelizeSettings, budget: Budget) -> Partitioner:
    return Partitioner(device, settings.layout.depth, budget, gaps=bool(settings.options.solid))


def bin_mesh(
    device: Device,
    mesh: Mesh,
    settings: VoxelizeSettings,
    budget: Budget,
    spool: Spool,
    progress: Progress,
) -> BinnedMesh:
    depth, width, solid = settings.layout.depth, settings.record_width, bool(settings.options.solid)
    frame, scratch = Frame.of(mesh, settings), Scratch(device)
    snapper, body = Snapper(device, frame, mesh, width), _SolidMeasure(scratch)
    cells = partitioner_for(device, settings, budget).splitter(Cell(depth), width, spool)
    # When clipping, the columns also take what lies under the cube, which has only points.
    column_width = GEOMETRY_WIDTH if frame.clips else width
    columns = Partitioner(device, depth, budget, columns=True).splitter(
        Cell(depth), column_width, spool
    )
    needs_attributes = settings.layout.payload or settings.has_cutouts
    done, clipped_voxels = 0, 0.0
    for batch in prefetched(mesh.batches(budget.batch_triangles, needs_attributes)):
        snapped = snapper.records(batch, done)
        if solid:
            body.add(snapped)
        if frame.clips:
            places = scratch.ints("places", snapped.count)
            device.launch(
                survey.locate_triangles, snapped.records, width, snapped.count, solid, places
            )
            places = device.download(places, snapped.count, np.int32)
            records, under = clip_batch(frame, batch, snapped.on_host(device), places)
            clipped_voxels += float(surface_voxels(records, depth).sum(dtype=np.float64))
            cells.add_from_host(records)
            if solid:
                columns.add_from_host(np.concatenate([records[:, :GEOMETRY_WIDTH], under]))
        else:
            cells.add(snapped)
            if solid:
                columns.add(snapped)
        done += snapped.count
        progress("partition", done / mesh.triangle_count)

    binned = cells.cells()
    if not body.is_closed:
        warn(
            f"{mesh.name}: the mesh is open or unevenly oriented, so the fill may leak or leave "
            "gaps. Repair it, or build the surface alone."
        )
    if not solid and not binned:
        warn(f"{mesh.name}: no triangle lies within the bounds, so the tree is empty.")
    steps = 2 ** (LATTICE_BITS - depth)  # along a voxel
    voxels = max(snapper.covered_steps / steps**2, body.is_closed * abs(body.volume) / steps**3)
    room = sum(8**entry.cell.height for entry in binned)
    least = min(int(clipped_voxels if frame.clips else voxels), room)
    return BinnedMesh(settings, binned, columns.cells(), 0 if settings.has_cutouts else least)


class _SolidMeasure:
    """The two sums of `survey.measure_solid`."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._boundary, self.volume = scratch, 0, 0.0

    @property
    def is_closed(self) -> bool:
        return self._boundary % 2**64 == 0

    def add(self, batch: DeviceBatch) -> None:
        device = self._scratch.device
        group_size = group_size_for(device, batch.count)
        groups = -(-batch.count // group_size)
        boundaries = self._scratch.get("boundaries", groups, np.uint64)
        volumes = self._scratch.get("volumes", groups, np.float32)
        device.launch(
            survey.measure_solid,
            batch.records,
            batch.width,
            batch.count,
            group_size,
            boundaries,
            volumes,
        )
        self._boundary += int(device.download(boundaries, groups, np.uint64).sum())
        self.volume += float(device.download(volumes, groups, np.float32).sum(dtype=np.float64))
