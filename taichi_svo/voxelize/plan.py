"""The first pass over a mesh: snap it, bin it, and size up the work. Needs no Taichi."""

from dataclasses import dataclass, field

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.budget import Budget
from taichi_svo.chunks import Cell
from taichi_svo.errors import warn
from taichi_svo.mesh import Mesh
from taichi_svo.options import Progress
from taichi_svo.rows import GEOMETRY_WIDTH
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize import measure
from taichi_svo.voxelize.columns import column_partitioner
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.lattice import Lattice
from taichi_svo.voxelize.partition import Part, Partitioner


@dataclass
class Plan:
    job: Job
    budget: Budget
    spool: Spool
    parts: list[Part] = field(default_factory=list)  # in Morton order
    shafts: list[Part] = field(default_factory=list)  # for a solid: the triangles, binned in x, y
    least_voxels: int = 0  # a low estimate


def partitioner_for(job: Job, budget: Budget) -> Partitioner:
    return Partitioner(job.layout.depth, job.partition_height, budget, gaps=job.solid)


def make_plan(
    mesh: Mesh, job: Job, lattice: Lattice, budget: Budget, spool: Spool, progress: Progress
) -> Plan:
    depth = job.layout.depth
    splitter = partitioner_for(job, budget).splitter(Cell(depth), job.row_width, spool)
    shafts = column_partitioner(job, budget).splitter(Cell(depth), GEOMETRY_WIDTH, spool)
    done, boundary, area, volume = 0, 0, 0.0, 0.0
    for batch in mesh.batches(budget.batch_triangles, attributes=job.layout.payload):
        points = lattice.points(batch)
        rows: Array = lattice.rows(batch, points, done)
        splitter.add(rows)
        area += float(measure.surface_voxels(rows, depth).sum(dtype=np.float64))
        if job.solid:
            shafts.add(lattice.crossing_rows(points, rows))
            boundary += measure.boundary_checksum(points)
            volume += measure.signed_volume(rows, depth)
        done += len(points)
        progress("partition", done / mesh.triangle_count)
    if boundary % 2**64:
        volume = 0.0
        warn(
            f"{mesh.name}: the mesh is open or unevenly oriented, so the fill may leak or leave "
            "gaps. Repair it, or build the surface alone."
        )
    parts = splitter.parts()
    if not job.solid and not parts:
        warn(f"{mesh.name}: no triangle lies within the bounds, so the tree is empty.")
    room = sum(8**part.cell.height for part in parts)
    least = min(int(max(area, 0.0 if lattice.clips else abs(volume))), room)
    return Plan(job, budget, spool, parts, shafts.parts(), least)
