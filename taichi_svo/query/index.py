"""The form in which any tree is queried: the words of its DAG, and payloads by rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, PAYLOAD, payload_rows
from taichi_svo.core.stream import VoxelSource
from taichi_svo.dag import builder, walk
from taichi_svo.dag.expand import expand
from taichi_svo.dag.reader import DagReader
from taichi_svo.pipeline.sources import at_depth
from taichi_svo.query.kernels import traverse
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s, I64s
from taichi_svo.storage.row_table import RowTable
from taichi_svo.storage.spool import Spool, Stored

KERNEL_MODULES = [*builder.KERNEL_MODULES, traverse.__name__]  # that make an index and walk it
_BYTES_PER_WORD = 4
_BYTES_PER_RANK = 8
_BYTES_PER_APPEARANCE = 8
_SCALES, _SHIFTS = np.array([[[1023], [511]], [[0], [511]]], np.float32)  # colour, normal


@dataclass
class Resident:
    """The top ``depth`` levels of a tree, in the arrays that `kernels.traverse` takes."""

    depth: int
    words: I32s
    before: I64s  # unused without a payload


class TreeIndex:
    def __init__(self, source: VoxelSource, budget: Budget, device: Device) -> None:
        self._source, self._budget, self.layout = source, budget, source.layout
        if isinstance(source, DagReader):
            self._read: walk.ReadWords = source.words.read
            self._spans, self._cells = source.level_spans, source.cells_by_level
        else:
            self._read, words = self._reduce(device)
            self._spans = walk.level_spans(self._read, words, self.layout.depth)
            self._cells = walk.count_cells(self._read, self._spans)

    def size(self, depth: int, appearances: bool) -> int:
        """Bytes of the top levels on the device."""
        words = self._spans[:depth][-1].stop
        if not self.layout.payload:
            return words * _BYTES_PER_WORD
        colored = appearances * self._cells[: depth + 1][-1]
        return words * (_BYTES_PER_WORD + _BYTES_PER_RANK) + colored * _BYTES_PER_APPEARANCE

    def words(self, depth: int) -> Array:
        return self._read(0, self._spans[:depth][-1].stop).view(np.int32)

    def ranks(self, depth: int) -> Array:
        if not self.layout.payload:
            return np.zeros(1, np.int64)
        return walk.sibling_ranks(self._read, self._spans[:depth])

    def resident(self, device: Device, depth: int) -> Resident:
        return Resident(depth, device.upload(self.words(depth)), device.upload(self.ranks(depth)))

    def appearances(self, depth: int) -> Array:
        """Two int32 for each cell of a level: its colour and its normal, ten bits a component."""
        packed = np.zeros((max(1, self._cells[: depth + 1][-1] * self.layout.payload), 2), np.int32)
        if self.layout.payload:
            done = 0
            for chunk in at_depth(self._source, depth, PAYLOAD).chunks(self._chunk_voxels):
                scaled = (
                    np.nan_to_num(payload_rows(chunk.channels)).reshape(-1, 2, 3) * _SCALES
                    + _SHIFTS
                )
                x, y, z = np.rint(np.clip(scaled, 0, 1023)).astype(np.int32).transpose(2, 0, 1)
                packed[done : done + len(x)] = x | (y << 10) | (z << 20)
                done += len(x)
        return packed.reshape(-1)

    def outline(self, max_cells: int, max_depth: int) -> tuple[Array, int]:
        """(coordinates, depth) of the finest level that has at most this many cells."""
        depth = sum(cells <= max_cells for cells in self._cells[1 : max_depth + 1])
        chunks = expand(self.words(depth).take, self._spans[:depth], 64 * max_cells)
        keys = np.concatenate([np.empty(0, np.int64), *(chunk.voxel_keys() for chunk in chunks)])
        return morton.decode(keys), depth

    def colors_at(self, ranks: Array) -> Array:
        """(n, 3) exact colours. Only the chunks that hold them are read."""
        colors = np.empty((len(ranks), 3), np.float32)
        starts, pieces = self._color_pieces
        owners = np.searchsorted(starts, ranks, side="right") - 1
        order = np.argsort(owners.astype(np.min_scalar_type(len(pieces))), kind="stable")
        for chosen in np.split(order, run_starts(owners[order]))[1:]:
            piece = owners[chosen[0]]
            colors[chosen] = pieces[piece].load()[ranks[chosen] - starts[piece]]
        return colors

    @cached_property
    def _color_pieces(self) -> tuple[Array, list[Stored]]:
        spool, chunks = Spool(self._budget), self._source.chunks(self._chunk_voxels)
        pieces = [Stored.put(spool, chunk.channels[COLOR]) for chunk in chunks]
        return np.cumsum([0, *map(len, pieces)]), pieces

    @property
    def _chunk_voxels(self) -> int:
        return self._budget.chunk_voxels(payload=True)

    def _reduce(self, device: Device) -> tuple[walk.ReadWords, int]:
        """Build the DAG in scratch storage; return a reader and the number of words."""
        budget = self._budget
        dag = builder.DagBuilder(device, self.layout.depth, budget)
        for chunk in self._source.chunks(self._chunk_voxels):
            dag.add(chunk)
        table = RowTable(1, np.uint32, budget, budget.spool)
        dag.write(lambda _, words: table.append(words[:, None]))
        return (lambda start, stop: table.read(slice(start, stop))[:, 0]), len(table)
