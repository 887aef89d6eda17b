"""Name vertices, edges and faces by 64-bit hashes of where they lie, whatever their indices."""

import numpy as np

from taichi_svo.core.arrays import Array


def scrambled(values: Array) -> Array:
    """Mix the bits of each value with the last step of SplitMix64."""
    mixed = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    result: Array = mixed ^ (mixed >> 31)
    return result


class FaceHashes:
    """The hashes of (n, 3, 3) corners. Edge e runs from corner e to the next; arrays are (n, 3)."""

    def __init__(self, corners: Array) -> None:
        x, y, z = corners.view(np.uint64).transpose(2, 0, 1)
        starts = scrambled(scrambled(scrambled(x) + y) + z)
        ends = starts[:, [1, 2, 0]]
        self._starts = starts
        self.edges = scrambled(starts + ends)  # the same in both directions
        self.is_forward = starts < ends  # This tells the two directions apart.
        self.is_collapsed = (starts == ends).any(axis=1)  # (n,): its edges cancel each other

    def faces(self) -> Array:
        """Return a hash of each face that is the same for any order of its corners."""
        return scrambled(self._starts.sum(axis=1))

    def turns(self) -> Array:
        """Return 1 or -1 per face. Faces with equal corners agree if they face the same way."""
        turns: Array = 2 * self.is_forward.sum(axis=1) - 3
        return turns

    def outlines(self) -> Array:
        """Return a value for each face. They add up to zero over faces that leave no edge open."""
        outlines: Array = np.where(self.is_forward, self.edges, -self.edges).sum(axis=1)
        return outlines
