"""Run the steps that lead from a mesh to its patches."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import Grid
from taichi_svo.kernels import forest
from taichi_svo.runtime.device import Device
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.kernels import bodies as body_kernels
from taichi_svo.voxelize.kernels import curtain
from taichi_svo.voxelize.mending.bodies import Bodies
from taichi_svo.voxelize.mending.membrane import spanning
from taichi_svo.voxelize.mending.nesting import turn_bodies
from taichi_svo.voxelize.mending.open_edges import open_edges, repeated, sheets_among
from taichi_svo.voxelize.mending.shells import FACES_AT_ONCE, Faces, Shells

KERNEL_MODULES = [body_kernels.__name__, curtain.__name__, forest.__name__]


class Patches:
    """The patches of a mesh that has faults or several bodies, as (n, 3, 3) lattice points.

    With ``closed_only``, open bodies count for nothing, and there are no cavities.
    """

    def __init__(
        self, device: Device, faces: Faces, shells: Shells, budget: Budget, closed_only: bool
    ) -> None:
        self._device, self._budget = device, budget
        self._bodies = bodies = Bodies(device, faces, shells, budget)
        if closed_only:
            bodies.factors[~bodies.is_closed] = 0
        self._rim = open_edges(shells, bodies, budget)
        if shells.is_tangled:  # Such a mesh is no scan, in which any hole should be spanned.
            is_sheet = sheets_among(device, bodies, self._rim, faces.scale, budget)
            bodies.factors[is_sheet], bodies.volumes[is_sheet] = 0, 0
        self._is_cavity = turn_bodies(device, faces, bodies, with_cavities=not closed_only)
        is_part = (bodies.areas > 0) & ~self._is_cavity
        self.open_edges, self.has_parts = self._rim.count, bool(is_part.sum() > 1)
        # Where parts close one another's holes, only a flood can tell what they enclose.
        self.needs_flood = shells.is_tangled or (self.has_parts and self.open_edges > 0)

    def copies(self) -> Iterator[Array]:
        """Yield the copies of faces with which each counts as often as its weight says."""
        for _, points, weights, _ in self._bodies.weighed():
            chosen = np.flatnonzero(weights != 1)
            yield repeated(points[chosen], weights[chosen] - 1)

    def cavities(self) -> Iterator[Array]:
        """Yield the closed surfaces of the cavities. They are no patches."""
        for _, points, weights, bodies in self._bodies.weighed() if self._is_cavity.any() else ():
            yield repeated(points, weights * self._is_cavity[bodies])

    def membranes(self, grid: Grid) -> Iterator[Array]:
        edges = Bins(Spool(self._budget), 1, 6, np.float64)
        for rows in self._rim.batches(FACES_AT_ONCE):
            kept = rows[self._bodies.factors[rows[:, 6].astype(int)] != 0, :6]
            edges.add_sorted(kept, np.array([len(kept)]))
        if edges[0].count:
            yield from spanning(self._device, edges[0], grid)
