"""The open edges of a mesh, moved onto a coarse grid of *rooms*.

Each edge is followed through the rooms that it passes. A room's *anchor* is the mean of the edges'
pieces in it, and the *coarse rim* runs from anchor to anchor. A narrow strip joins it to
the real one. The two sides of a crack pass the same rooms in opposite directions, so they cancel.

    +-------+-------+-------+
    | a-----x-------x--_    |     a - b    an open edge, which crosses walls at each x
    |   * . | . * . | * `-b |     *        the anchors
    +-------+-------+-------+
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs, run_starts
from taichi_svo.storage.bins import Bin

# A room's key has 20 bits an axis, with z lowest. A corner has the key of the room above it.
_SHIFTS = np.array([40, 20, 0])
STEPS = 1 << _SHIFTS
_KEY_OFFSET = 1 << 19
_OFF_CENTRE = np.array([0.37, 0.41, 0.43])  # This keeps most flat rims out of the rooms' walls.
_FRACTION = 1 << 24  # of a room. Sums in integers do not depend on their order.
_ROOMS_AT_ONCE = 1 << 16


def keys_of(coords: Array) -> Array:
    keys: Array = (coords + _KEY_OFFSET) @ STEPS
    return keys


def coords_of(keys: Array) -> Array:
    coords: Array = ((keys[:, None] >> _SHIFTS) & (2 * _KEY_OFFSET - 1)) - _KEY_OFFSET
    return coords


class Tally:
    """Sums of rows of integers, by key."""

    def __init__(self, width: int) -> None:
        self.keys, self.sums = np.empty(0, np.int64), np.empty((0, width), np.int64)

    def add(self, keys: Array, rows: Array) -> None:
        keys, rows = np.concatenate([self.keys, keys]), np.concatenate([self.sums, rows])
        order = np.argsort(keys)
        starts = run_starts(keys[order])
        self.keys, self.sums = keys[order[starts]], np.add.reduceat(rows[order], starts)


class _Walk(NamedTuple):
    """A row for each room that each edge passes, in order."""

    rooms: Array  # (n, 3)
    entries: Array  # (n, 3) lattice points, not yet rounded
    exits: Array
    ranks: Array  # among the rooms of its edge
    counts: Array  # of those


class CoarseRim:
    """A rim in rooms that are ``width`` lattice steps wide. Call `trace` before anything else."""

    def __init__(self, edges: Bin, low: Array, width: float) -> None:
        self._edges, self.width, self._origin = edges, width, low - _OFF_CENTRE * width

    def trace(self, most_rooms: int) -> bool:
        """Find the anchors and steps. Return False if the edges pass over ``most_rooms`` rooms."""
        places, steps = Tally(4), Tally(3)
        for walk in self._walks():
            middles = self._in_rooms((walk.entries + walk.exits) / 2) - walk.rooms
            fractions = np.rint(middles * _FRACTION).astype(np.int64)
            places.add(keys_of(walk.rooms), np.column_stack([fractions, np.ones_like(walk.ranks)]))
            if len(places.keys) > most_rooms:
                return False
            later = np.flatnonzero(walk.ranks)
            before, after = walk.rooms[later - 1], walk.rooms[later]
            steps.add(keys_of(np.minimum(before, after)), after - before)
        self.rooms = places.keys
        self.anchors = coords_of(self.rooms) + places.sums[:, :3] / places.sums[:, 3:] / _FRACTION
        # For each room and axis, this is the net number of the rim's steps to the next room.
        self.step_rooms, self.steps = steps.keys, steps.sums
        return True

    def on_lattice(self, points: Array) -> Array:
        """Convert points that are measured in rooms to the nearest lattice points."""
        rounded: Array = np.rint(points * self.width + self._origin)
        return rounded

    def strips(self) -> Iterator[Array]:
        """Yield triangles that close the open edges, and leave the coarse rim open instead."""
        for walk in self._walks():
            places = np.searchsorted(self.rooms, keys_of(walk.rooms))
            anchors = self.on_lattice(self.anchors[places])
            entries, exits = np.rint(walk.entries), np.rint(walk.exits)
            yield np.stack([exits, entries, anchors], axis=1)
            later = np.flatnonzero(walk.ranks)
            yield np.stack([entries[later], anchors[later - 1], anchors[later]], axis=1)
            # Rounding moved the crossings off their edge. Slivers close that gap, as a binary tree.
            ranks = walk.ranks[later]
            reach = ranks & -ranks
            ahead = np.minimum(reach, walk.counts[later] - ranks) - 1
            yield np.stack([entries[later - reach], entries[later], exits[later + ahead]], axis=1)

    def _in_rooms(self, points: Array) -> Array:
        measured: Array = (points - self._origin) / self.width
        return measured

    def _walks(self) -> Iterator[_Walk]:
        for rows in self._edges.batches(_ROOMS_AT_ONCE):
            passed = np.cumsum(np.abs(rows[:, 3:] - rows[:, :3]).sum(axis=1) / self.width + 1)
            for some in np.split(rows, run_starts(passed // _ROOMS_AT_ONCE)[1:]):
                yield self._walk(some[:, :3], some[:, 3:])

    def _walk(self, starts: Array, ends: Array) -> _Walk:
        begin, end = self._in_rooms(starts), self._in_rooms(ends)
        first = np.floor(begin).astype(np.int64)
        moves = np.floor(end).astype(np.int64) - first
        # List every wall that is crossed, sorted along its edge.
        edges, axes = np.divmod(np.arange(moves.size).repeat(np.abs(moves).ravel()), 3)
        signs = np.sign(moves[edges, axes])
        walls = first[edges, axes] + signs * ranks_in_runs(np.abs(moves).ravel()) + (signs > 0)
        shares = (walls - begin[edges, axes]) / (end - begin)[edges, axes]
        order = np.lexsort((shares, edges))

        counts = np.abs(moves).sum(axis=1) + 1
        ranks, owners = ranks_in_runs(counts), np.arange(len(counts)).repeat(counts)
        later = np.flatnonzero(ranks)
        stepped = np.zeros((len(ranks), 3), np.int64)
        stepped[later, axes[order]] = signs[order]
        stepped = np.cumsum(stepped, axis=0)
        rooms = first[owners] + stepped - stepped[np.arange(len(ranks)) - ranks]
        entries, exits = starts[owners], ends[owners]
        entries[later] += shares[order, None] * (exits - entries)[later]
        exits[later - 1] = entries[later]
        return _Walk(rooms, entries, exits, ranks, counts[owners])
