"""Cut the cells of a binned mesh into *stretches* in Morton order, by their estimated work."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.grid import Cell
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.binning import BinnedMesh, surface_voxels
from taichi_svo.voxelize.partition import BinnedCell, Partitioner
from taichi_svo.voxelize.triangle_records import GEOMETRY_WIDTH

_CELLS_PER_STRETCH = 8
_SAMPLE = 32
_TAPER = 1.5  # The last stretches are short, so that all workers end at about the same time.
_VOXELS_PER_TRIANGLE = 8  # Setting up a triangle costs about as much as this many voxels.


def balanced_stretches(
    mesh: BinnedMesh, count: int, partitioner: Partitioner, spool: Spool
) -> list[list[BinnedCell]]:
    """Return up to ``count`` stretches in Morton order, splitting cells if there are too few."""
    cells = mesh.cells
    while len(cells) < _CELLS_PER_STRETCH * count and not all(map(partitioner.is_final, cells)):
        cells = [
            child
            for binned in cells
            for child in (
                [binned] if partitioner.is_final(binned) else partitioner.split(binned, spool)
            )
        ]
    weights = _work(cells, mesh.settings.layout.depth)
    middles = (np.cumsum(weights) - weights / 2) / max(weights.sum(), 1)
    numbers = (1 - (1 - middles) ** (1 / _TAPER)) * count
    edges = [*run_starts(numbers.astype(int)).tolist(), len(cells)]
    return [cells[start:stop] for start, stop in itertools.pairwise(edges)]


def enclosing_cells(
    stretches: list[list[BinnedCell]], depth: int
) -> Iterator[list[tuple[Cell, list[BinnedCell]]]]:
    """Yield each stretch, grouped by the largest cells that hold nothing of another stretch."""
    for number, cells in enumerate(stretches):
        before = [stretch[-1].cell for stretch in stretches[max(number - 1, 0) : number]]
        after = [stretch[0].cell for stretch in stretches[number + 1 : number + 2]]
        groups = itertools.groupby(cells, partial(_largest_cell, before + after, depth))
        yield [(cell, list(group)) for cell, group in groups]


def _largest_cell(strangers: list[Cell], depth: int, binned: BinnedCell) -> Cell:
    key = binned.cell.first_key
    height = min((((key ^ s.first_key).bit_length() - 1) // 3 for s in strangers), default=depth)
    return Cell(height, key >> (3 * height))


def _work(cells: list[BinnedCell], depth: int) -> Array:
    """Estimate the work in each cell from the surface of a few of its triangles."""
    samples = [binned.triangles.last_rows(_SAMPLE)[:, :GEOMETRY_WIDTH] for binned in cells]
    sizes = np.array([len(sample) for sample in samples], int)
    owners = np.repeat(np.arange(len(cells)), sizes)
    records = np.concatenate([np.empty((0, GEOMETRY_WIDTH), np.int32), *samples])
    most = np.array([4.0**binned.cell.height for binned in cells])
    voxels = np.minimum(surface_voxels(records, depth), most[owners]) + _VOXELS_PER_TRIANGLE
    means = np.bincount(owners, voxels, len(cells)) / np.maximum(sizes, 1)
    work: Array = 1 + means * [binned.triangles.count for binned in cells]
    return work
