"""Span the open edges of a mesh where its generalized winding number passes a half.

The winding number is sampled at the corners of the rooms of a `rim.CoarseRim`, and the membrane is
made as in dual contouring: a quad across each *beam*, an edge between two corners, that it cuts.

1. The curtain over the coarse rim (see `curtain`) is a set of such quads, which ends in the rim.
2. Round its winding number at each corner, and add the boundary of the rounded field. That has no
   open edge, so the sum still ends in the rim, whatever the rounding gave. And it cancels the
   curtain: what is left lies where the number passes a half.
3. Follow those quads from the rim on, so that the cost is that of their area.

Rooms are halved until they are as small as voxels, or there are enough of them.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from taichi_svo.core.arrays import Array, point_bounds, spans
from taichi_svo.core.grid import LATTICE_BITS, Grid
from taichi_svo.runtime.device import Device
from taichi_svo.storage.bins import Bin
from taichi_svo.voxelize.mending.curtain import Curtain
from taichi_svo.voxelize.mending.hull import within_hull
from taichi_svo.voxelize.mending.rim import STEPS, CoarseRim, coords_of, keys_of

_FIRST_ROOMS_ACROSS, _MOST_ROOMS_ACROSS = 8, 1 << 12
_MOST_ROOMS = 1 << 17
_ENOUGH_ROOMS = 1 << 11, 1 << 13  # for the smallest and the largest of grids and rims
_OFF_THE_WALLS = 1e-6  # Anchors stay this far from walls, so the rim never touches a beam.
_EDGES_AT_ONCE = 1 << 16
# For each axis, these lead from a beam's low corner to the rooms around it, counter-clockwise.
_AROUND = -np.array(
    [(b + c, c, 0, b) for b, c in zip(STEPS[[1, 2, 0]], STEPS[[2, 0, 1]], strict=True)]
)
_CORNERS = np.array(list(product((0, 1), repeat=3))) @ STEPS


def spanning(device: Device, edges: Bin, grid: Grid) -> Iterator[Array]:
    """Yield (n, 3, 3) lattice points of triangles that close these (start, end) rows of edges."""
    boxes = [point_bounds(rows.reshape(-1, 3)) for rows in edges.batches(_EDGES_AT_ONCE)]
    low, high = point_bounds(np.reshape(boxes, (-1, 3)))
    extent, voxel = float((high - low).max()), 2.0 ** (LATTICE_BITS - grid.depth)
    enough = np.clip(max(max(grid.shape), 6 * edges.count), *_ENOUGH_ROOMS)

    def attempt(width: float) -> _Membrane | None:
        rim = CoarseRim(edges, low, width)
        membrane = _Membrane(rim) if rim.trace(_MOST_ROOMS) else None
        return membrane if membrane and membrane.grow(device) else None

    def may_halve(width: float, rooms: int) -> bool:
        return bool(rooms <= enough and width > max(voxel, extent / _MOST_ROOMS_ACROSS))

    width = extent / _FIRST_ROOMS_ACROSS
    # Tracing a long rim is slow, so a sample of it tells which widths would be too coarse.
    step = edges.count // _EDGES_AT_ONCE + 1
    sample = np.concatenate([rows[::step, :3] - low for rows in edges.batches(_EDGES_AT_ONCE)])
    while step > 1 and may_halve(width, len(np.unique(keys_of((sample // width).astype(int))))):
        width /= 2
    while not (best := attempt(width)):  # This ends: once a room holds all edges, nothing is open.
        width *= 2
    while may_halve(width, best.room_count):
        width /= 2
        if not (finer := attempt(width)):
            break
        best = finer
    yield from best.triangles()


class _Membrane:
    def __init__(self, rim: CoarseRim) -> None:
        self._rim = rim
        self._steps_before = np.cumsum(np.vstack([np.zeros((1, 3), np.int64), rim.steps]), axis=0)
        self._corners, self._windings = np.empty(0, np.int64), np.empty(0)  # sampled so far
        self._rooms = np.empty(0, np.int64)
        # Each axis lists the low corners of the beams that are cut, how often, and how far along.
        self._cuts: list[list[tuple[Array, Array, Array]]] = [[], [], []]

    @property
    def room_count(self) -> int:
        return max(len(self._rooms), len(self._rim.rooms) // 2)

    def grow(self, device: Device) -> bool:
        """Follow the membrane from the rim on. Return False if it passes too many rooms."""
        rim, (rows, axes) = self._rim, np.nonzero(self._rim.steps)
        if not len(rows):
            return True
        starts, ends = rim.step_rooms[rows], rim.step_rooms[rows] + STEPS[axes]
        anchors = self._off_walls(starts), self._off_walls(ends)
        curtain = Curtain(device, *anchors, rim.steps[rows, axes])
        fresh = np.union1d(starts, ends)
        while len(fresh):
            self._rooms = np.insert(self._rooms, np.searchsorted(self._rooms, fresh), fresh)
            if len(self._rooms) > _MOST_ROOMS:
                return False
            corners = _absent(np.unique(fresh[:, None] + _CORNERS), self._corners)
            places = np.searchsorted(self._corners, corners)
            self._corners = np.insert(self._corners, places, corners)
            self._windings = np.insert(self._windings, places, curtain.windings(coords_of(corners)))
            reached = [self._cut_beams(fresh, axis)[:, None] + _AROUND[axis] for axis in range(3)]
            fresh = _absent(np.unique(np.concatenate(reached)), self._rooms)
        return True

    def triangles(self) -> Iterator[Array]:
        yield from self._rim.strips()
        if not len(self._rooms):
            return
        quads, counts, cuts = map(np.concatenate, zip(*map(self._quads, range(3)), strict=True))
        vertices = self._rim.on_lattice(self._vertices(quads, cuts))
        turned = np.where((counts > 0)[:, None], quads[:, ::-1], quads)
        quads = turned.repeat(np.abs(counts), axis=0)
        for span in spans(len(quads), _EDGES_AT_ONCE):
            yield vertices[quads[span][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)]

    def _off_walls(self, rooms: Array) -> Array:
        anchors, lows = self._rim.anchors[np.searchsorted(self._rim.rooms, rooms)], coords_of(rooms)
        clipped: Array = np.clip(anchors, lows + _OFF_THE_WALLS, lows + 1 - _OFF_THE_WALLS)
        return clipped

    def _cut_beams(self, rooms: Array, axis: int) -> Array:
        """Note the beams of these rooms along one axis that the membrane cuts, and return them."""
        beams = np.unique(rooms[:, None] - _AROUND[axis])
        low = self._windings[np.searchsorted(self._corners, beams)]
        high = self._windings[np.searchsorted(self._corners, beams + STEPS[axis])]
        curtains = self._curtains_across(beams, axis)
        counts = curtains + (np.rint(high) - np.rint(low)).astype(np.int64)
        cut = np.flatnonzero(counts)
        to_half = (np.rint(low) + np.sign(counts) / 2 - low)[cut]
        shares = np.clip(to_half / (high - low + curtains)[cut], 0, 1)
        self._cuts[axis].append((beams[cut], counts[cut], np.nan_to_num(shares)))
        return beams[cut]

    def _curtains_across(self, beams: Array, axis: int) -> Array:
        """Count the net curtains that face along each beam, which are the rim's steps under it."""
        if axis == 2:
            return np.zeros(len(beams), np.int64)
        other = 1 - axis
        tops = beams - STEPS[other]
        floors = tops & -STEPS[1]
        above, below = (np.searchsorted(self._rim.step_rooms, keys) for keys in (tops, floors))
        steps: Array = self._steps_before[above, other] - self._steps_before[below, other]
        return -steps if axis else steps

    def _quads(self, axis: int) -> tuple[Array, Array, Array]:
        """Return (n, 4) room indices, how often each quad counts, and where it cuts its beam."""
        beams, counts, shares = map(np.concatenate, zip(*self._cuts[axis], strict=True))
        beams, first = np.unique(beams, return_index=True)
        cuts = coords_of(beams) + np.outer(shares[first], np.eye(3)[axis])
        return np.searchsorted(self._rooms, beams[:, None] + _AROUND[axis]), counts[first], cuts

    def _vertices(self, quads: Array, cuts: Array) -> Array:
        """Return a vertex for each room: its anchor, or else the mean of the cuts on its beams."""
        rim, count = self._rim, len(self._rooms)
        sums = [np.bincount(quads.reshape(-1), along.repeat(4), count) for along in cuts.T]
        means = np.transpose(sums / np.maximum(np.bincount(quads.reshape(-1), minlength=count), 1))
        places = np.searchsorted(rim.rooms, self._rooms)
        has_anchor = rim.rooms.take(places, mode="clip") == self._rooms
        means[has_anchor] = rim.anchors[places[has_anchor]]
        # Over sheets that lie on one another, the winding number passes a half far outside.
        means[~has_anchor] = within_hull(means[~has_anchor], rim.anchors)
        return means


def _absent(keys: Array, known: Array) -> Array:
    """Return the keys that are not among the ``known`` ones, which must be sorted."""
    if not len(known):
        return keys
    return keys.compress(known.take(np.searchsorted(known, keys), mode="clip") != keys)
