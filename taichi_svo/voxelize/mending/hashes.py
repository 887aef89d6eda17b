"""Name vertices, edges and faces by 64-bit hashes of where they lie, whatever their indices."""

import numpy as np

from taichi_svo.core.arrays import Array


def scrambled(values: Array) -> Array:
    """The last step of SplitMix64."""
    mixed = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    result: Array = mixed ^ (mixed >> 31)
    return result


class FaceHashes:
    """For (n, 3, 3) corners. Edge e runs from corner e to the next; each array is (n, 3)."""

    def __init__(self, corners: Array) -> None:
        x, y, z = corners.view(np.uint64).transpose(2, 0, 1)
        starts = scrambled(scrambled(scrambled(x) + y) + z)
        ends = starts[:, [1, 2, 0]]
        self._starts = starts
        self.edges = scrambled(starts + ends)  # the same in both directions
        self.is_forward = starts < ends  # which tells the directions apart
        self.is_collapsed = (starts == ends).any(axis=1)  # (n,): its edges cancel each other

    def faces(self) -> Array:
        """The same for any order of the corners."""
        return scrambled(self._starts.sum(axis=1))

    def turns(self) -> Array:
        """1 or -1: of two faces with the same corners, whether they face the same way."""
        turns: Array = 2 * self.is_forward.sum(axis=1) - 3
        return turns

    def outlines(self) -> Array:
        """These add up to zero over faces that leave no edge open."""
        outlines: Array = np.where(self.is_forward, self.edges, -self.edges).sum(axis=1)
        return outlines
