"""Leaves: dense cells of 8 x 8 x 8 voxels, the unit of work for fields and OpenVDB."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Cell
from taichi_svo.core.stream import Sink

LEAF_HEIGHT = 3
LEAF_VOXELS = 8**LEAF_HEIGHT
BRANCH_HEIGHT = 7  # A *branch* has 16 x 16 x 16 leaves, the most that are dense at once.


def x_major(height: int) -> Array:
    """Return the Morton key of each place in a flattened cube that is indexed [x, y, z]."""
    return morton.encode(np.indices((1 << height,) * 3).reshape(3, -1).T)


@dataclass
class Leaves:
    """The voxels of one chunk. Within a leaf they are in Morton order."""

    keys: Array  # (n,) among all leaves, ascending
    masks: Array  # (n, 8) uint64, a brick each
    solid_keys: Array  # the first leaf of each solid span
    solid_heights: Array  # the height of each span, in levels above a leaf

    @classmethod
    def of(cls, chunk: Chunk) -> "Leaves":
        spans = chunk.spans
        bricks = chunk.keys[spans == 0]
        starts = run_starts(bricks >> 3)
        keys, masks = bricks[starts] >> 3, np.zeros((len(starts), 8), np.uint64)
        rows = np.arange(len(starts)).repeat(np.diff(starts, append=len(bricks)))
        masks[rows, bricks & 7] = chunk.masks[spans == 0]
        return cls(keys, masks, chunk.keys[spans > 0] >> 3, spans[spans > 0] - 1)

    def flags(self) -> Array:
        """Return whether each voxel of each leaf is set, as (n, 512) bool."""
        return np.unpackbits(self.masks.view(np.uint8), axis=1, bitorder="little").view(bool)

    def dense(self, listed: Array, absent: float) -> Array:
        """Spread a channel's listed rows over (n, 512, ...), with ``absent`` in the gaps."""
        row = listed.shape[1:]
        values = np.full((len(self.keys) * LEAF_VOXELS, *row), absent, listed.dtype)
        values[np.flatnonzero(self.flags())] = listed  # Indices are much faster than flags.
        return values.reshape(-1, LEAF_VOXELS, *row)


class BranchSink(Sink):
    """A sink that regroups chunks into one for each branch, or each solid span that is larger."""

    def __init__(self) -> None:
        self._pieces: list[Chunk] = []

    def add(self, chunk: Chunk) -> None:
        for piece in chunk.cut_at(BRANCH_HEIGHT):
            if self._pieces and self._branch_of(piece) != self._branch_of(self._pieces[0]):
                self._end_branch()
            self._pieces.append(piece)

    def finish(self) -> None:
        self._end_branch()

    def _add_branch(self, branch: Chunk) -> None:
        raise NotImplementedError

    def _end_branch(self) -> None:
        pieces, self._pieces = self._pieces, []
        if pieces:
            self._add_branch(Chunk.joined(self._branch_of(pieces[0]), pieces))

    @staticmethod
    def _branch_of(piece: Chunk) -> Cell:
        height = max(piece.cell.height, BRANCH_HEIGHT)
        return Cell(height, piece.cell.first_key >> (3 * height))
