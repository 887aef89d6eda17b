"""The winding number of the *curtain* that rises from a closed curve along z, without end.

A mesh and the curtain over its open edges make a closed surface. So the mesh's generalized winding
number (Jacobson, Kavan and Sorkine-Hornung, 2013) is a whole number minus the curtain's, and passes
a half just where the curtain's does. That depends on the open edges alone.

A group of segments whose curtain is far from a point is replaced by its first two moments,
as in Barnes and Hut's method. A single segment is exact.
"""

from typing import NamedTuple

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, spans

_FAN = 4  # groups in a group
_FAR = 3  # times a group's radius
_POINTS_AT_ONCE = 1 << 8


class _Groups(NamedTuple):
    """One level of the tree. The last axis of each array is the group."""

    centres: Array  # (3, n)
    radii: Array
    totals: Array  # (2, n): the sum of the segments' x and y extents
    moments: Array  # (2, 3, n): the same, times each one's offset from the centre


class Curtain:
    def __init__(self, starts: Array, ends: Array, counts: Array) -> None:
        """Take the (n, 3) ends of segments, none below -1, and how often each is run forward."""
        order = np.argsort(morton.encode((starts + 1).astype(np.int64)), kind="stable")
        self._starts, self._ends = (np.ascontiguousarray(side[order].T) for side in (starts, ends))
        self._counts = counts[order]
        middles, extents = (self._starts + self._ends) / 2, self._ends - self._starts
        lows, highs = np.minimum(self._starts, self._ends), np.maximum(self._starts, self._ends)
        totals = extents[:2] * self._counts
        moments = totals[:, None] * middles
        self._levels: list[_Groups] = []  # the root's first
        while not self._levels or totals.shape[1] > 1:
            firsts = np.arange(0, totals.shape[1], _FAN)
            lows = np.minimum.reduceat(lows, firsts, 1)
            highs = np.maximum.reduceat(highs, firsts, 1)
            totals = np.add.reduceat(totals, firsts, 1)
            moments = np.add.reduceat(moments, firsts, 2)
            centres, radii = (lows + highs) / 2, np.linalg.norm(highs - lows, axis=0) / 2
            columns = centres, radii, totals, moments - totals[:, None] * centres
            self._levels.insert(0, _Groups(*(np.array(c, np.float32, order="C") for c in columns)))

    def windings(self, points: Array) -> Array:
        """Return the winding numbers at (n, 3) points. They jump by integers across the curtain."""
        angles = [self._angles(points[span].T) for span in spans(len(points), _POINTS_AT_ONCE)]
        windings: Array = np.concatenate([np.empty(0), *angles]) / (4 * np.pi)
        return windings

    def _angles(self, points: Array) -> Array:
        count, points = points.shape[1], np.array(points, np.float32, order="C")
        angles, viewers, groups = np.zeros(count), np.arange(count), np.zeros(count, np.intp)
        sizes = [len(level.radii) for level in self._levels[1:]] + [len(self._counts)]
        for level, size_below in zip(self._levels, sizes, strict=True):
            offsets = level.centres.take(groups, axis=1) - points.take(viewers, axis=1)
            x, y, z = offsets
            is_far = x * x + y * y + np.maximum(z, 0) ** 2 > (_FAR * level.radii.take(groups)) ** 2
            far, near = np.flatnonzero(is_far), np.flatnonzero(~is_far)
            estimates = _far_angles(level, groups.take(far), offsets.take(far, axis=1))
            angles += np.bincount(viewers.take(far), estimates, count)
            groups = (_FAN * groups.take(near)[:, None] + np.arange(_FAN)).reshape(-1)
            exist = np.flatnonzero(groups < size_below)
            viewers, groups = viewers.take(near).repeat(_FAN).take(exist), groups.take(exist)
        eyes = points.take(viewers, axis=1)
        starts, ends = self._starts.take(groups, 1) - eyes, self._ends.take(groups, 1) - eyes
        exact = _exact_angles(starts, ends) * self._counts.take(groups)
        return angles + np.bincount(viewers, exact, count)


def _length_plus_z(offsets: Array) -> tuple[Array, Array]:
    """Return the lengths, and the lengths plus z, keeping precision where the two nearly cancel."""
    x, y, z = offsets
    across = x * x + y * y
    lengths = np.sqrt(across + z * z)
    return lengths, np.where(z < 0, across / (lengths + np.abs(z)), lengths + z)


def _exact_angles(starts: Array, ends: Array) -> Array:
    """Return Van Oosterom and Strackee's solid angle of triangles whose third corner is far up."""
    (ax, ay, _), (bx, by, _) = starts, ends
    raised = _length_plus_z(starts)[1] * _length_plus_z(ends)[1]
    angles: Array = 2 * np.arctan2(ax * by - ay * bx, raised + ax * bx + ay * by)
    return angles


def _far_angles(level: _Groups, groups: Array, offsets: Array) -> Array:
    """Estimate far groups' angles. A short segment e at r subtends (r x e).z / (|r| (|r| + z))."""
    (x, y, _), (lengths, raised) = offsets, _length_plus_z(offsets)
    (total_x, total_y), (by_x, by_y) = level.totals.take(groups, 1), level.moments.take(groups, 2)
    u = 1 / (lengths * raised)
    slopes = offsets * (1 + raised / lengths)  # This becomes the gradient of 1 / u.
    slopes[2] += lengths
    change = (slopes * (x * by_y - y * by_x)).sum(axis=0)
    angles: Array = u * (x * total_y - y * total_x + by_y[0] - by_x[1] - u * change)
    return angles
