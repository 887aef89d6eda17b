"""Settle the fractions that are in doubt, and so negative, by sampling points in their voxels.

Exact fractions add up where solids overlap, and say nothing of how two surfaces lie in one voxel.
The points are Halton's, so that the first few of them are spread evenly too.
"""

from collections.abc import Sequence

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import FRACTION
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import LATTICE_BITS, PARTITION_HEIGHT, Cell, Grid
from taichi_svo.proximity.kernels import shares as kernels
from taichi_svo.proximity.kernels import tree
from taichi_svo.proximity.kernels.shares import MOST_POINTS
from taichi_svo.proximity.triangle_tree import tree_of
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.solid import Columns

KERNEL_MODULES = [tree.__name__, kernels.__name__]
Solid = tuple[int, Sequence[BinnedCell]]  # how it is combined, and its `Interior.columns`
_SCREENING_POINTS, _POINTS_AT_ONCE = 256, 1 << 21


class Resampler:
    """With ``screens``, a fraction stands unless some points are inside its one solid twice."""

    def __init__(
        self, device: Device, grid: Grid, budget: Budget, solids: Sequence[Solid], screens: bool
    ) -> None:
        self._scratch, self._shift, self._screens = (
            Scratch(device),
            LATTICE_BITS - grid.depth,
            screens,
        )
        self._solids = [(how, Columns(device, grid, budget, columns)) for how, columns in solids]
        self._points = device.upload(np.array([_halton(base) for base in (2, 3, 5)], np.float32))

    def settled(self, chunk: Chunk) -> Array:
        """Return the fractions of a chunk, which must lie within a partition."""
        # Measuring from the partition keeps the rounding the same however it was cut into chunks.
        partition = Cell(PARTITION_HEIGHT, chunk.cell.first_key >> (3 * PARTITION_HEIGHT))
        rows = np.flatnonzero((given := chunk.channels[FRACTION]) < 0)
        shares, trees = (
            np.abs(given),
            [(how, self._tree(columns, partition)) for how, columns in self._solids],
        )
        voxels = (chunk.coords()[rows] - partition.corner).astype(np.float32)
        if self._screens:
            overlaps = self._totals(trees, voxels, _SCREENING_POINTS)[:, 1] != 0
            rows, voxels = rows[overlaps], voxels[overlaps]
        shares[rows] = self._totals(trees, voxels, MOST_POINTS)[:, 0] / MOST_POINTS
        return shares

    def _tree(self, columns: Columns, cell: Cell) -> tree.Tree:
        triangles, origin = columns.through(cell), [low << self._shift for low in cell.corner]
        rows = [part[:, :9] for part in triangles.segments()] if triangles else []
        records = np.concatenate(rows or [np.zeros((1, 9), np.int32)])
        return tree_of(Scratch(self._scratch.device), records, origin, 2.0**-self._shift)[0]

    def _totals(self, trees: Sequence[tuple[int, tree.Tree]], voxels: Array, each: int) -> Array:
        scratch, totals = self._scratch, np.empty((len(voxels), 2), np.int32)
        for span in spans(len(voxels), _POINTS_AT_ONCE // each):
            count = span.stop - span.start
            samples = kernels.Samples(
                points=self._points,
                each=each,
                voxels=scratch.upload("voxels", voxels[span]),
                count=count,
                windings=scratch.ints("windings", count * each),
                states=scratch.filled("states", count * each, 0),
                totals=scratch.ints("totals", 2 * count),
            )
            for how, boxes in trees:
                scratch.device.launch(kernels.apply_solid, boxes, how, samples)
            totals[span] = scratch.device.download(samples.totals, 2 * count, np.int32).reshape(
                -1, 2
            )
        return totals


def _halton(base: int) -> Array:
    """Mirror each number's digits at the point. An odd offset keeps them off simple planes."""
    places = base ** np.arange(12.0)
    mirrored: Array = (np.arange(MOST_POINTS)[:, None] // places % base / places).sum(axis=1) / base
    return np.asarray((mirrored + base**0.5 / (4 * MOST_POINTS)) % 1)
