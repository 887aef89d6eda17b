"""Cut the parts of a plan into runs of about equal work."""

import itertools

import numpy as np

from taichi_svo.arrays import run_starts
from taichi_svo.voxelize import measure
from taichi_svo.voxelize.partition import Part
from taichi_svo.voxelize.plan import Plan, partitioner_for

_PARTS_PER_RUN = 8
_VOXELS_PER_TRIANGLE = 8  # a triangle's set-up costs about as much


def balanced_runs(plan: Plan, count: int) -> list[list[Part]]:
    """Up to ``count`` runs, in Morton order."""
    parts, partitioner = plan.parts, partitioner_for(plan.job, plan.budget)
    while len(parts) < _PARTS_PER_RUN * count and not all(map(partitioner.is_final, parts)):
        parts = [
            child
            for part in parts
            for child in (
                [part] if partitioner.is_final(part) else partitioner.split(part, plan.spool)
            )
        ]
    weights = np.array([_work(plan, part) for part in parts])
    middles = (np.cumsum(weights) - weights / 2) / max(weights.sum(), 1)
    edges = [*run_starts((middles * count).astype(int)).tolist(), len(parts)]
    return [parts[start:stop] for start, stop in itertools.pairwise(edges)]


def _work(plan: Plan, part: Part) -> float:
    """The surface in a part, estimated from its first batch of triangles."""
    for rows in part.triangles.batches(plan.budget.batch_triangles):
        voxels = np.minimum(
            measure.surface_voxels(rows, plan.job.layout.depth), 4.0**part.cell.height
        )
        return (float(voxels.mean()) + _VOXELS_PER_TRIANGLE) * part.triangles.count
    return 1.0
