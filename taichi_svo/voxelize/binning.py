"""The first pass over a mesh: snap it, bin it, and size up the work."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arguments import Progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import warn
from taichi_svo.core.grid import Cell
from taichi_svo.core.mesh import Mesh
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize import measure
from taichi_svo.voxelize.columns import column_partitioner
from taichi_svo.voxelize.lattice import Lattice
from taichi_svo.voxelize.partition import BinnedCell, Partitioner
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH


@dataclass
class BinnedMesh:
    settings: VoxelizeSettings
    cells: list[BinnedCell]  # in Morton order
    columns: list[BinnedCell]  # for a solid: the triangles again, binned in x and y alone
    least_voxels: int  # a low estimate


def partitioner_for(settings: VoxelizeSettings, budget: Budget) -> Partitioner:
    depth, gaps = settings.layout.depth, bool(settings.options.solid)
    return Partitioner(depth, settings.partition_height, budget, gaps=gaps)


def bin_mesh(
    mesh: Mesh, settings: VoxelizeSettings, budget: Budget, spool: Spool, progress: Progress
) -> BinnedMesh:
    depth, solid, lattice = settings.layout.depth, settings.options.solid, Lattice(mesh, settings)
    splitter = partitioner_for(settings, budget).splitter(Cell(depth), settings.record_width, spool)
    columns = column_partitioner(settings, budget).splitter(Cell(depth), GEOMETRY_WIDTH, spool)
    done, boundary, area, volume = 0, 0, 0.0, 0.0
    for batch in mesh.batches(budget.batch_triangles, attributes=settings.layout.payload):
        points = lattice.points(batch)
        records = lattice.records(batch, points, done)
        splitter.add(records)
        area += float(measure.surface_voxels(records, depth).sum(dtype=np.float64))
        if solid:
            columns.add(lattice.crossing_records(points, records))
            boundary += measure.boundary_checksum(points)
            volume += measure.signed_volume(records, depth)
        done += len(points)
        progress("partition", done / mesh.triangle_count)
    if boundary % 2**64:
        volume = 0.0
        warn(
            f"{mesh.name}: the mesh is open or unevenly oriented, so the fill may leak or leave "
            "gaps. Repair it, or build the surface alone."
        )
    cells = splitter.cells()
    if not solid and not cells:
        warn(f"{mesh.name}: no triangle lies within the bounds, so the tree is empty.")
    room = sum(8**binned.cell.height for binned in cells)
    least = min(int(max(area, 0.0 if lattice.clips else abs(volume))), room)
    return BinnedMesh(settings, cells, columns.cells(), least)
