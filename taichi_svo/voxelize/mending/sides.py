r"""Find the *shells* of a mesh: the sets of face sides that look into one and the same space.

Around each edge the faces are sorted by angle, and two neighbours' sides that look at each other
are joined. Which way a face is turned plays no part. Seen along an edge with three faces:

        a | b          a and f are joined, and so are b and c, and d and e.
          |
       f  *  c         An open edge joins nothing, so a bowl still has an inner and an outer shell.
      ___/ \___        Both sides of a fin belong to the shell that it stands in.
       e     d

Face i has the sides 2 i and 2 i + 1. The first is its front, from which its normal points.
"""

from collections.abc import Callable, Iterator

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.storage.groups import Groups
from taichi_svo.storage.mapped import large_zeros
from taichi_svo.voxelize.mending.forest import Forest
from taichi_svo.voxelize.mending.hashes import FaceHashes

# Each call is a pass that yields face numbers and their (n, 3, 3) corners. The corners are in
# Fortran's order, since NumPy is slow on rows of three.
Faces = Callable[[], Iterator[tuple[slice, Array]]]

_ANGLE_BITS = 20
_TURN = 1 << _ANGLE_BITS
# Each face is moved this far toward its front. The two layers of a double-sided polygon then lie
# back to back at all its edges, even if they are cut into triangles differently.
_BIAS = _TURN // 16


class Sides:
    """A mesh's shells. Of faces with equal corners, the first, or *original*, stands for all."""

    def __init__(self, faces: Faces, count: int, budget: Budget) -> None:
        self.originals = large_zeros(count, np.int64, budget)  # for each face; -1 if collapsed
        # An original counts its copies that face its way, itself included, minus the others.
        self.net_copies = large_zeros(count, np.int32, budget)
        self.is_irregular = large_zeros(3 * count, bool, budget)  # for each edge that may be open
        self._find_copies(faces, count, budget)
        edges, forest = Groups(3 * count, 2, budget), Forest(2 * count, budget)
        for numbers, corners in self.of_originals(faces):
            edges.add(self._edge_rows(numbers, corners))
        for rows in edges.in_runs():
            forest.join(*self._facing_sides(rows))
        labels, self.shell_count = forest.labels()
        self.shells = labels.reshape(-1, 2)  # for each face, those of its front and back

    def is_original(self, span: slice) -> Array:
        flags: Array = self.originals[span] == np.arange(span.start, span.stop)
        return flags

    def of_originals(self, faces: Faces) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers and corners of the original faces, in one pass over the mesh."""
        for span, corners in faces():
            chosen = np.flatnonzero(self.is_original(span))
            yield span.start + chosen, corners.T.take(chosen, axis=2).T

    def _find_copies(self, faces: Faces, count: int, budget: Budget) -> None:
        copies = Groups(count, 2, budget)
        for span, corners in faces():
            hashes, numbers = FaceHashes(corners), np.arange(span.start, span.stop)
            self.originals[span] = -1
            rows = np.stack([hashes.faces().view(np.int64), 2 * numbers + (hashes.turns() > 0)], 1)
            copies.add(rows[~hashes.is_collapsed])
        for rows in copies.in_runs():
            starts, tags = run_starts(rows[:, 0]), rows[:, 1]
            firsts = np.minimum.reduceat(tags, starts)
            self.originals[tags >> 1] = (firsts >> 1).repeat(np.diff(starts, append=len(rows)))
            turns = np.add.reduceat(2 * (tags & 1) - 1, starts)
            self.net_copies[firsts >> 1] = turns * (2 * (firsts & 1) - 1)

    def _edge_rows(self, numbers: Array, corners: Array) -> Array:
        """Return each edge's hash, and a word with its number, direction and face's angle."""
        hashes = FaceHashes(corners)
        directions = 2 * hashes.is_forward - 1
        bias = _BIAS * directions * np.sign(self.net_copies[numbers])[:, None]
        angles = (_angles(corners, directions) + bias) & (_TURN - 1)
        words = (2 * (3 * numbers[:, None] + np.arange(3)) + hashes.is_forward) << _ANGLE_BITS
        return np.stack([hashes.edges.view(np.int64), words | angles], axis=2).reshape(-1, 2)

    def _facing_sides(self, rows: Array) -> tuple[Array, Array]:
        """Pair the sides that face each other, and note edges not shared by two agreeing faces."""
        starts, words = run_starts(rows[:, 0]), rows[:, 1].copy()
        sizes = np.diff(starts, append=len(rows))
        crowded = np.flatnonzero((sizes > 2).repeat(sizes))
        order = np.lexsort((words[crowded], words[crowded] & (_TURN - 1), rows[crowded, 0]))
        words[crowded] = words[crowded[order]]
        edges, is_forward = words >> (_ANGLE_BITS + 1), (words >> _ANGLE_BITS) & 1
        net = np.add.reduceat(self.net_copies.take(edges // 3) * (2 * is_forward - 1), starts)
        self.is_irregular[edges[((sizes != 2) | (net != 0)).repeat(sizes)]] = True

        # The front of a face that runs forward along the edge looks toward the higher angles.
        lower_sides = 2 * (edges // 3) + is_forward
        following = np.arange(1, len(rows) + 1)
        following[starts + sizes - 1] = starts
        shared = (sizes > 1).repeat(sizes)
        return lower_sides[shared] ^ 1, lower_sides[following[shared]]


def _angles(corners: Array, directions: Array) -> Array:
    """Return (n, 3) angles: how far each face is turned about each of its edges, run forward."""
    starts = corners.transpose(2, 0, 1)
    x, y, z = (starts[:, :, [1, 2, 0]] - starts) * directions
    to_x, to_y, to_z = starts[:, :, [2, 0, 1]] - starts
    # Angles count from (y, -x, 0), or for an edge along z from (1, 0, 0).
    u_x, u_y = np.where((x == 0) & (y == 0), 1, y), -x
    along_u = to_x * u_x + to_y * u_y
    along_v = z * (to_y * u_x - to_x * u_y) + to_z * (x * u_y - y * u_x)
    angles = np.arctan2(along_v, along_u * np.sqrt(x * x + y * y + z * z))
    steps: Array = np.rint(angles * (_TURN / (2 * np.pi))).astype(np.int64)
    return steps
