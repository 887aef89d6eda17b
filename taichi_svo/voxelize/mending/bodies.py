"""Choose how often each face counts: its *weight*, which is negative if it counts turned over.

A *body* is a set of faces that hang together by their edges. One that is closed as it is stays as
it is. Any other is replaced by its outer shell (see `kernels.shells`), the one that holds the most
volume. That leaves out inner walls and fins, and turns all faces one way: the way that most of
their area had, so that a cavity stays one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.kernels.forest import Forest
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.row_table import large_zeros, release_pages
from taichi_svo.voxelize.kernels import bodies as kernels
from taichi_svo.voxelize.kernels.shells import COPIES_SHIFT, FaceBatch
from taichi_svo.voxelize.mending.shells import FACES_AT_ONCE, Faces, Shells

_HOLLOW = 0.1  # A closed body that holds less of its outer shell's volume is double-sided.
_LEAKY = 0.2  # An outer shell that holds less of the body's volume runs into an inner one.
_WELL_ORIENTED = 1 / 3  # The area that faces one way exceeds the rest by this share of the whole.
_AREA, _VOTES, _TWO_SIDED = 0, kernels.TERMS, kernels.TERMS + 1  # columns of `_Sums`


class _Sums:
    """The sums of the faces' terms, for each of several surfaces."""

    def __init__(self, count: int, columns: int, budget: Budget) -> None:
        self.outlines = large_zeros(count, np.uint64, budget)
        self.rows = large_zeros(count * columns, np.float64, budget).reshape(count, columns)

    def add(self, surfaces: Array, weights: Array, terms: Array, outlines: Array) -> None:
        np.add.at(self.outlines, surfaces, outlines * weights.astype(np.uint64))
        for column, values in enumerate(terms.T):
            factors = weights if column in (1, 2, 3, 4, _VOTES) else np.abs(weights)
            np.add.at(self.rows[:, column], surfaces, values * factors.astype(np.float64))
        release_pages(self.outlines, self.rows)

    def volumes(self, chosen: slice | Array) -> Array:
        """Return each surface's volume as seen from its own centre, which matters if it is open."""
        rows = self.rows[chosen]
        moved = np.einsum("ij,ij->i", rows[:, 2:5], rows[:, 5:8]) / np.maximum(rows[:, _AREA], 1)
        volumes: Array = rows[:, 1] - moved
        release_pages(self.rows)
        return volumes


class Weighed(NamedTuple):
    """A batch of faces. Each array has a row for each."""

    batch: FaceBatch
    points: Array
    weights: Array
    bodies: Array


class Bodies:
    """Its arrays have an entry for each body. A face's weight is multiplied by its ``factors``."""

    def __init__(self, device: Device, faces: Faces, shells: Shells, budget: Budget) -> None:
        self._scratch, self._faces, self._shells = Scratch(device), faces, shells
        forest = Forest(device, shells.count, budget)
        for span in spans(2 * faces.count, 2 * FACES_AT_ONCE):
            forest.unite(shells.of_sides[span].reshape(-1, 2))
        self._body_of, count = forest.labels()  # for each shell
        self._on_device = device.upload(shells.of_sides), device.upload(shells.marks)
        as_given = _Sums(count, kernels.TERMS, budget)
        of_shells = _Sums(shells.count, _TWO_SIDED + 1, budget)
        for batch, _ in faces.batches(self._scratch):
            self._measure(batch, as_given, of_shells)
        self._rules, self.factors = (large_zeros(count, np.int32, budget) for _ in range(2))
        self.areas, self.volumes = (large_zeros(count, np.float32, budget) for _ in range(2))
        flags = large_zeros(2 * count, bool, budget).reshape(2, count)
        self.is_closed, self.is_oriented = flags
        self._find_outer_shells(of_shells, budget)
        for span in spans(count, FACES_AT_ONCE):
            self._choose(span, as_given, of_shells)

    def rules(self) -> kernels.Rules:
        arrays = self._body_of, self._rules, self.factors
        return kernels.Rules(*self._on_device, *map(self._scratch.device.upload, arrays))

    def weighed(self) -> Iterator[Weighed]:
        device, rules = self._scratch.device, self.rules()
        for batch, points in self._faces.batches(self._scratch):
            weights, bodies = (self._scratch.ints(n, batch.count) for n in ("weights", "bodies"))
            device.launch(kernels.weigh_faces, rules, batch.first, batch.count, weights, bodies)
            found = (device.download(array, batch.count, np.int32) for array in (weights, bodies))
            yield Weighed(batch, points, *found)

    def _measure(self, batch: FaceBatch, as_given: _Sums, of_shells: _Sums) -> None:
        scratch, device, count = self._scratch, self._scratch.device, batch.count
        terms = scratch.get("terms", kernels.TERMS * count, np.float32)
        outlines, is_first = scratch.get("outlines", count, np.uint64), scratch.ints("runs", count)
        device.launch(kernels.measure_runs, batch, *self._on_device, terms, outlines, is_first)
        runs = np.flatnonzero(device.download(is_first, count, np.int32))
        terms = device.download(terms, kernels.TERMS * count, np.float32).reshape(count, -1)[runs]
        outlines = device.download(outlines, count, np.uint64)[runs]
        front, back = self._shells.of_sides.reshape(-1, 2)[batch.first + runs].T
        copies = (self._shells.marks[batch.first + runs] >> COPIES_SHIFT) + 1
        as_given.add(self._body_of[front], copies, terms, outlines)
        terms = np.column_stack([terms, terms[:, 0] * np.sign(copies), terms[:, 0] * (copies == 0)])
        divides = (front != back).astype(np.int64)
        of_shells.add(front, divides, terms, outlines)
        of_shells.add(back, -divides, terms, outlines)

    def _find_outer_shells(self, of_shells: _Sums, budget: Budget) -> None:
        most = large_zeros(len(self._rules), np.float64, budget)
        most[:] = -np.inf
        pieces = list(spans(len(self._body_of), FACES_AT_ONCE))
        for span in pieces:
            np.maximum.at(most, self._body_of[span], of_shells.volumes(span))
        for span in pieces:
            largest = np.flatnonzero(of_shells.volumes(span) == most[self._body_of[span]])
            np.maximum.at(self._rules, self._body_of[span][largest], span.start + largest)

    def _choose(self, span: slice, as_given: _Sums, of_shells: _Sums) -> None:
        """Choose which of these bodies their outer shells replace."""
        outer = self._rules[span].copy()
        area, votes, two_sided = of_shells.rows[outer][:, [_AREA, _VOTES, _TWO_SIDED]].T
        given, enclosed = as_given.volumes(span), of_shells.volumes(outer)
        was_closed = as_given.outlines[span] == 0
        is_hollow = np.abs(given) < _HOLLOW * enclosed
        is_leaky = enclosed < _LEAKY * np.abs(given)
        stays = np.where(was_closed, ~is_hollow & (two_sided == 0), is_leaky)
        kept_rules = np.where(was_closed, kernels.AS_GIVEN, kernels.ONCE_EACH)
        self._rules[span] = np.where(stays, kept_rules, outer)
        self.factors[span] = factors = np.where(~stays & (votes < 0), -1, 1)
        self.volumes[span] = np.where(stays, given, factors * enclosed)
        self.areas[span] = np.maximum(area, as_given.rows[span, _AREA] * stays) / 2
        self.is_closed[span] = np.where(stays, was_closed, of_shells.outlines[outer] == 0)
        self.is_oriented[span] = stays | (np.abs(votes) > _WELL_ORIENTED * area)
