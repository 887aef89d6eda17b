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

from taichi_svo.core.arrays import Array, run_starts, spans
from taichi_svo.core.budget import Budget
from taichi_svo.storage.bins import Groups
from taichi_svo.storage.row_table import large_zeros

# Each call is a pass that yields face numbers and their (n, 3, 3) corners. The corners are in
# Fortran's order, since NumPy is slow on rows of three.
Faces = Callable[[], Iterator[tuple[slice, Array]]]

_ANGLE_BITS = 20
_TURN = 1 << _ANGLE_BITS
# Each face is moved this far toward its front. The two layers of a double-sided polygon then lie
# back to back at all its edges, even if they are cut into triangles differently.
_BIAS = _TURN // 16
_NODES_AT_ONCE = 1 << 18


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


def _scrambled(values: Array) -> Array:
    """Mix the bits of each value with the last step of SplitMix64."""
    mixed = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    result: Array = mixed ^ (mixed >> 31)
    return result


class FaceHashes:
    """Name vertices, edges and faces by 64-bit hashes of where they lie, whatever their indices.

    The corners are (n, 3, 3). Edge e runs from corner e to the next; arrays are (n, 3).
    """

    def __init__(self, corners: Array) -> None:
        x, y, z = corners.view(np.uint64).transpose(2, 0, 1)
        starts = _scrambled(_scrambled(_scrambled(x) + y) + z)
        ends = starts[:, [1, 2, 0]]
        self._starts = starts
        self.edges = _scrambled(starts + ends)  # the same in both directions
        self.is_forward = starts < ends  # This tells the two directions apart.
        self.is_collapsed = (starts == ends).any(axis=1)  # (n,): its edges cancel each other

    def faces(self) -> Array:
        """Return a hash of each face that is the same for any order of its corners."""
        return _scrambled(self._starts.sum(axis=1))

    def turns(self) -> Array:
        """Return 1 or -1 per face. Faces with equal corners agree if they face the same way."""
        turns: Array = 2 * self.is_forward.sum(axis=1) - 3
        return turns

    def outlines(self) -> Array:
        """Return a value for each face. They add up to zero over faces that leave no edge open."""
        outlines: Array = np.where(self.is_forward, self.edges, -self.edges).sum(axis=1)
        return outlines


class Forest:
    """Union-find, for arrays of pairs at a time.

    Each set is rooted at its lowest node, so the order of joining does not matter.
    """

    def __init__(self, count: int, budget: Budget) -> None:
        self._parents = large_zeros(count, np.int32 if count < 2**31 else np.int64, budget)
        for span in spans(count, _NODES_AT_ONCE):
            self._parents[span] = np.arange(span.start, span.stop)

    def join(self, ones: Array, others: Array) -> None:
        parents = self._parents
        while len(ones):
            ones, others = self._roots(ones), self._roots(others)
            apart = ones != others
            ones, others = np.maximum(ones, others)[apart], np.minimum(ones, others)[apart]
            parents[ones] = others  # If a root is named twice, one wins and the rest try again.
            climbing = ones
            while len(climbing):  # Halve the chains that this made.
                above = parents.take(climbing)
                higher = parents.take(above)
                parents[climbing] = higher
                climbing = climbing[higher != above]

    def labels(self) -> tuple[Array, int]:
        """Return each node's set number, from 0, and the count of sets. This uses up the forest."""
        labels, count = self._parents, 0
        pieces = list(spans(len(labels), _NODES_AT_ONCE))
        for span in pieces:
            self._roots(np.arange(span.start, span.stop))
        for span in pieces:
            roots = labels[span].copy()
            is_root = roots == np.arange(span.start, span.stop)
            labels[span] = count + np.cumsum(is_root) - 1
            labels[span] = labels.take(roots)
            count += int(np.count_nonzero(is_root))
        return labels, count

    def _roots(self, nodes: Array) -> Array:
        roots = self._parents.take(nodes)
        climbing = np.flatnonzero(self._parents.take(roots) != roots)
        moved = climbing
        while len(climbing):
            roots[climbing] = above = self._parents.take(roots.take(climbing))
            climbing = climbing[self._parents.take(above) != above]
        self._parents[nodes.take(moved)] = roots.take(moved)
        return roots
