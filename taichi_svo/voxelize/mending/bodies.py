"""Choose how often each face counts: its *weight*, which is negative if it counts turned over.

A *body* is a set of faces that hang together by their edges. One that is closed as it is stays as
it is. Any other is replaced by its outer shell (see `sides`), the one that holds the most volume.
That leaves out inner walls and fins, and turns all faces one way: the way that most of their area
had, so that a cavity stays one.
"""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.mesh import area_vectors
from taichi_svo.storage.row_table import large_zeros
from taichi_svo.voxelize.mending.sides import FaceHashes, Faces, Forest, Sides

_AT_ONCE = 1 << 16
_HOLLOW = 0.1  # A closed body that holds less of its outer shell's volume is double-sided.
_LEAKY = 0.2  # An outer shell that holds less of the body's volume runs into an inner one.


def _terms(corners: Array) -> Array:
    """Return (8, n) terms: area, volume seen from the origin, area vector, area times position.

    Areas are doubled, and volumes sixfold.
    """
    vectors, points = np.ascontiguousarray(area_vectors(corners).T), corners.mean(axis=1).T
    areas = np.linalg.norm(vectors, axis=0)
    return np.vstack([areas, (vectors * points).sum(axis=0), vectors, areas * points])


class _Sums:
    """The sums of the faces' `_terms`, for each of several surfaces."""

    def __init__(self, count: int, budget: Budget) -> None:
        self._outlines = large_zeros(count, np.uint64, budget)
        self._columns = [large_zeros(count, np.float64, budget) for _ in range(8)]

    def add(self, surfaces: Array, weights: Array, terms: Array, outlines: Array) -> None:
        np.add.at(self._outlines, surfaces, outlines * weights.astype(np.uint64))
        signed, sizes = weights.astype(np.float64), np.abs(weights).astype(np.float64)
        factors = sizes, *[signed] * 4, *[sizes] * 3
        for column, values, factor in zip(self._columns, terms, factors, strict=True):
            np.add.at(column, surfaces, values * factor)

    def are_closed(self, chosen: slice | Array) -> Array:
        flags: Array = self._outlines[chosen] == 0
        return flags

    def volumes(self, chosen: slice | Array) -> Array:
        """Return each surface's volume as seen from its own centre, which matters if it is open."""
        area, volume, *rest = (column[chosen] for column in self._columns)
        volumes: Array = volume - np.multiply(rest[:3], rest[3:]).sum(axis=0) / np.maximum(area, 1)
        return volumes


class Bodies:
    def __init__(self, faces: Faces, sides: Sides, budget: Budget) -> None:
        self._sides, shells = sides, sides.shell_count
        forest = Forest(shells, budget)
        for span in spans(len(sides.shells), _AT_ONCE):
            forest.join(*sides.shells[span].T)
        self._body_of, count = forest.labels()  # for each shell

        self._as_given, self._of_shells = _Sums(count, budget), _Sums(shells, budget)
        self._votes = large_zeros(shells, np.float64, budget)  # area that faces in, minus the rest
        self._has_two_sided = large_zeros(shells, bool, budget)
        for numbers, corners in sides.of_originals(faces):
            self._measure(numbers, corners)

        self._outer = self._outer_shells(count, budget)
        self._signs = large_zeros(count, np.int8, budget)  # of the outer shell; 0 to do without
        self._is_closed = large_zeros(count, bool, budget)
        volumes = sum((self._choose(span) for span in spans(count, _AT_ONCE)), np.zeros(2))
        # Closed bodies count twice, so that no loose sheet within them can cancel them. Not if they
        # are mostly cavities in open ones, which they are meant to cancel.
        open_volume, closed_volume = volumes
        outweighs = closed_volume * (closed_volume + open_volume) > 0 and not self._is_closed.all()
        self._closed_weight = 2 if outweighs else 1

    def weights(self, span: slice) -> tuple[Array, Array]:
        """Return the weights of some faces, and whether their bodies stay open."""
        sides, originals = self._sides, self._sides.originals[span]
        front, back = sides.shells[np.maximum(originals, 0)].T
        bodies = self._body_of[front]
        outer, signs, is_closed = self._outer[bodies], self._signs[bodies], self._is_closed[bodies]
        in_outer = (front == outer).astype(np.int8) - (back == outer)
        weights = np.where(signs, signs * in_outer, np.sign(sides.net_copies[span]))
        weights = np.where(is_closed & (signs == 0), 1, weights * sides.is_original(span))
        weights = np.where(is_closed, self._closed_weight * weights, weights)
        return np.where(originals < 0, 1, weights), ~is_closed & (originals >= 0)

    def _measure(self, numbers: Array, corners: Array) -> None:
        shells, copies = self._sides.shells[numbers], self._sides.net_copies[numbers]
        outlines, terms = FaceHashes(corners).outlines(), _terms(corners)
        self._as_given.add(self._body_of[shells[:, 0]], copies, terms, outlines)
        # Both sides of each face are added in turn, so no sum depends on where a batch ends.
        divides = np.flatnonzero(shells[:, 0] != shells[:, 1]).repeat(2)
        turns = np.tile([1, -1], len(divides) // 2)
        facing, terms = shells[divides, (turns < 0).astype(int)], terms.take(divides, axis=1)
        self._of_shells.add(facing, turns, terms, outlines[divides])
        np.add.at(self._votes, facing, terms[0] * turns * np.sign(copies[divides]))
        self._has_two_sided[facing[copies[divides] == 0]] = True

    def _outer_shells(self, count: int, budget: Budget) -> Array:
        most, outer = large_zeros(count, np.float64, budget), large_zeros(count, np.int64, budget)
        pieces = list(spans(len(self._body_of), _AT_ONCE))
        most[:] = -np.inf
        for span in pieces:
            np.maximum.at(most, self._body_of[span], self._of_shells.volumes(span))
        for span in pieces:
            largest = np.flatnonzero(self._of_shells.volumes(span) == most[self._body_of[span]])
            np.maximum.at(outer, self._body_of[span][largest], span.start + largest)
        return outer

    def _choose(self, span: slice) -> Array:
        """Choose which bodies their outer shells replace; return the open and the closed volume."""
        outer = self._outer[span]
        given, enclosed = self._as_given.volumes(span), self._of_shells.volumes(outer)
        was_closed = self._as_given.are_closed(span)
        shell_is_closed = self._of_shells.are_closed(outer)
        is_two_sided = (np.abs(given) < _HOLLOW * enclosed) | self._has_two_sided[outer]
        is_leaky = enclosed < _LEAKY * np.abs(given)
        stays = np.where(was_closed, ~is_two_sided, is_leaky)
        self._signs[span] = signs = np.where(self._votes[outer] < 0, -1, 1) * ~stays
        self._is_closed[span] = is_closed = np.where(stays, was_closed, shell_is_closed)
        return np.bincount(is_closed, np.where(stays, given, signs * enclosed), minlength=2)
