"""Find the edges that the weighed faces leave open, and the bodies that are too open to span."""

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.kernels.forest import Forest
from taichi_svo.runtime.device import Device
from taichi_svo.storage.bins import Bin, Bins, Groups
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.mending.bodies import Bodies
from taichi_svo.voxelize.mending.shells import FACES_AT_ONCE, Shells

_ENDS = np.array([(0, 1), (1, 2), (2, 0)])  # the corners of each edge
_MOST_SPANNED = 0.25  # of a body's area


def repeated(shapes: Array, counts: Array) -> Array:
    """Repeat each triangle or edge ``counts`` times, reversing it if its count is negative."""
    chosen = np.arange(len(counts)).repeat(np.abs(counts))
    copies, is_reversed = shapes[chosen].astype(np.float64), counts[chosen] < 0
    return np.where(is_reversed[:, None, None], copies[:, ::-1], copies)


def open_edges(shells: Shells, bodies: Bodies, budget: Budget) -> Bin:
    """Return a row of a start, an end and a body for each edge that nothing cancels."""
    edges = Groups(3 * int(np.count_nonzero(shells.marks)), 9, budget)
    for batch, points, weights, owners in bodies.weighed() if not bodies.is_closed.all() else ():
        marks = shells.marks[batch.first :][: batch.count] & 7
        faces = np.flatnonzero(marks)
        faces = faces[(weights[faces] != 0) & ~bodies.is_closed[owners[faces]]]
        places, starts = np.nonzero(marks[faces, None] >> np.arange(3) & 1)
        faces = faces[places]
        ends = points[faces[:, None], _ENDS[starts]].astype(np.float64)
        first, second = _hashes(ends).T
        ways = np.where(first < second, 1, -1)
        columns = _scrambled(first + second).view(np.int64), weights[faces] * ways, owners[faces]
        edges.add(np.column_stack([*columns, repeated(ends, ways).reshape(-1, 6).view(np.int64)]))
    rim = Bins(Spool(budget), 1, 7, np.float64)
    for rows in edges.in_runs():
        starts = run_starts(rows[:, 0])
        counts, rows = np.add.reduceat(rows[:, 1], starts), rows[starts]
        ends = repeated(rows[:, 3:].view(np.float64).reshape(-1, 2, 3), counts).reshape(-1, 6)
        left = np.column_stack([ends, rows[:, 2].repeat(np.abs(counts))])
        rim.add_sorted(left, np.array([len(left)]))
    return rim[0]


def sheets_among(device: Device, bodies: Bodies, rim: Bin, scale: float, budget: Budget) -> Array:
    """Flag the bodies whose holes are too large to span. ``scale`` is that of their lattice."""
    by_body, spanned = Groups(rim.count, 8, budget), np.zeros(len(bodies.areas), np.float32)
    for rows in rim.batches(FACES_AT_ONCE):
        keys = _scrambled(rows[:, 6].astype(np.uint64))
        by_body.add(np.column_stack([keys, rows.view(np.uint64)]).view(np.int64))
    for group in by_body:
        rows = group[:, 1:].view(np.float64)
        ends = rows[:, :6].reshape(-1, 2, 3)
        _, vertices = np.unique(_hashes(ends) + group[:, :1].view(np.uint64), return_inverse=True)
        forest = Forest(device, int(vertices.max()) + 1, budget)
        forest.unite(vertices.reshape(-1, 2).astype(np.int32))
        loops = forest.labels()[0][vertices.reshape(-1, 2)[:, 0]]
        swept = np.cross(ends[:, 0], ends[:, 1]) * (scale**2 / 2)
        areas = np.linalg.norm([np.bincount(loops, along) for along in swept.T], axis=0)
        np.add.at(spanned, rows[np.unique(loops, return_index=True)[1], 6].astype(int), areas)
    is_sheet: Array = spanned > _MOST_SPANNED * bodies.areas
    return is_sheet


def _scrambled(values: Array) -> Array:
    """Mix the bits of each value with the last step of SplitMix64."""
    mixed = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    result: Array = mixed ^ (mixed >> 31)
    return result


def _hashes(points: Array) -> Array:
    x, y, z = np.moveaxis(points.view(np.uint64), -1, 0)
    return _scrambled(_scrambled(_scrambled(x) + y) + z)
