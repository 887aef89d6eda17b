"""Cut the parts of a plan into runs, by their estimated work."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from taichi_svo.arrays import Array, run_starts
from taichi_svo.chunks import Cell
from taichi_svo.rows import GEOMETRY_WIDTH
from taichi_svo.voxelize import measure
from taichi_svo.voxelize.partition import Part
from taichi_svo.voxelize.plan import Plan, partitioner_for

_PARTS_PER_RUN = 8
_SAMPLE = 32
_TAPER = 1.5  # the last runs are short, so that all workers end at about the same time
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
    weights = _work(parts, plan.job.layout.depth)
    middles = (np.cumsum(weights) - weights / 2) / max(weights.sum(), 1)
    numbers = (1 - (1 - middles) ** (1 / _TAPER)) * count
    edges = [*run_starts(numbers.astype(int)).tolist(), len(parts)]
    return [parts[start:stop] for start, stop in itertools.pairwise(edges)]


def enclosing_cells(runs: list[list[Part]], depth: int) -> Iterator[list[tuple[Cell, list[Part]]]]:
    """Each run's parts, grouped in the largest cells that hold no part of another run."""
    for number, parts in enumerate(runs):
        before = [run[-1].cell for run in runs[max(number - 1, 0) : number]]
        after = [run[0].cell for run in runs[number + 1 : number + 2]]
        groups = itertools.groupby(parts, partial(_largest_cell, before + after, depth))
        yield [(cell, list(group)) for cell, group in groups]


def _largest_cell(strangers: list[Cell], depth: int, part: Part) -> Cell:
    key = part.cell.first_key
    height = min((((key ^ s.first_key).bit_length() - 1) // 3 for s in strangers), default=depth)
    return Cell(height, key >> 3 * height)


def _work(parts: list[Part], depth: int) -> Array:
    """The surface in each part, estimated from a few of its triangles."""
    samples = [part.triangles.last_rows(_SAMPLE)[:, :GEOMETRY_WIDTH] for part in parts]
    sizes = np.array([len(sample) for sample in samples], int)
    owners = np.repeat(np.arange(len(parts)), sizes)
    rows = np.concatenate([np.empty((0, GEOMETRY_WIDTH), np.int32), *samples])
    most = np.array([4.0**part.cell.height for part in parts])
    voxels = np.minimum(measure.surface_voxels(rows, depth), most[owners]) + _VOXELS_PER_TRIANGLE
    means = np.bincount(owners, voxels, len(parts)) / np.maximum(sizes, 1)
    work: Array = 1 + means * [part.triangles.count for part in parts]
    return work
