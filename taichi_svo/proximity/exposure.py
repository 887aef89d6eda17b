"""Find the boundary of a solid whose faces may be *buried*, with the inside on both sides.

A point of a face is *exposed* if it sees the centre of an outside voxel nearby. Triangles are
sampled a voxel apart. One that is partly buried is halved until its pieces are wholly exposed,
wholly buried, or half a voxel long. Any other stays whole, so distances to it stay exact.

Where a seal plugs a hole, the solid ends without any triangle. There points stand in for them.
"""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import LATTICE_BITS, Cell
from taichi_svo.kernels.entries import Entries
from taichi_svo.proximity.kernels import exposure as kernels
from taichi_svo.proximity.kernels import tree
from taichi_svo.proximity.kernels.exposure import HALVED, KEPT, PIECE_WIDTH
from taichi_svo.proximity.triangle_tree import tree_of
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch

KERNEL_MODULES = [tree.__name__, kernels.__name__]

_PIECES_AT_ONCE = 1 << 16


class Exposure:
    """It works on cells within ``inside``, which has the voxels whose centres are inside."""

    def __init__(
        self, device: Device, depth: int, inside: Chunk, has_plugs: bool, is_cut: bool = False
    ) -> None:
        """If the solid ``is_cut`` by a boolean, a face must also see an inside centre."""
        self._is_cut = is_cut
        self._scratch, self._shift, self._has_plugs = (
            Scratch(device),
            LATTICE_BITS - depth,
            has_plugs,
        )
        self._inside = Entries.of(inside, self._scratch, "inside")

    def sight(self, triangles: Array, cell: Cell, reach: float) -> kernels.Sight:
        """Take (n, 9) lattice points of all that may hide anything within reach of a cell."""
        origin = [place << self._shift for place in cell.corner]
        boxes, _ = tree_of(self._scratch, triangles, origin, 2.0**-self._shift)
        return kernels.Sight(
            boxes, self._inside, cell.corner, 1 << cell.height, reach, self._shift, self._is_cut
        )

    def boundary(self, triangles: Array, sight: kernels.Sight) -> Array:
        """Return the exposed pieces, as rows of `PIECE_WIDTH`. A plug's triangle is -1."""
        whole = np.column_stack([triangles, np.arange(len(triangles), dtype=np.int32)])
        flags = self._scratch.filled("is cut", len(whole), 0)
        pieces = np.concatenate(list(self._exposed(whole, sight, flags)))
        is_cut = self._scratch.device.download(flags, len(whole), np.int32) != 0
        plugs = [self._plugs(sight)] if self._has_plugs else []
        return np.concatenate([whole[~is_cut], pieces[is_cut[pieces[:, -1]]], *plugs])

    def _exposed(self, whole: Array, sight: kernels.Sight, is_cut: Array) -> Iterator[Array]:
        scratch, pending = self._scratch, [whole[s] for s in spans(len(whole), _PIECES_AT_ONCE)]
        while pending:
            count, pieces = len(pending[-1]), scratch.upload("pieces", pending.pop())
            kept = scratch.ints("kept", PIECE_WIDTH * count)
            halved, tallies = (
                scratch.ints("halved", 2 * PIECE_WIDTH * count),
                scratch.filled("tallies", 2, 0),
            )
            scratch.device.launch(
                kernels.sift_pieces, sight, pieces, count, kept, halved, tallies, is_cut
            )
            counts = scratch.device.download(tallies, 2, np.int32).tolist()
            yield self._rows(kept, counts[KEPT])
            halves = self._rows(halved, counts[HALVED])
            pending += [halves[span] for span in spans(len(halves), _PIECES_AT_ONCE)]

    def _plugs(self, sight: kernels.Sight, room: int = _PIECES_AT_ONCE) -> Array:
        scratch, margin = self._scratch, int(sight.reach) // 4 + 1
        first, across = tuple(n // 4 - margin for n in sight.corner), sight.width // 4 + 2 * margin
        points, tallies = scratch.ints("plugs", PIECE_WIDTH * room), scratch.filled("tallies", 2, 0)
        scratch.device.launch(kernels.find_plugs, sight, first, across, room, points, tallies)
        count = int(scratch.device.download(tallies, 2, np.int32)[KEPT])
        return self._rows(points, count) if count <= room else self._plugs(sight, count)

    def _rows(self, pieces: Array, count: int) -> Array:
        words = self._scratch.device.download(pieces, PIECE_WIDTH * count, np.int32)
        return words.reshape(count, PIECE_WIDTH)
