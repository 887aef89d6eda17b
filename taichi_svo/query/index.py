"""The form in which any tree is queried: the words of its DAG, and payloads by rank."""

import tempfile
import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taichi_svo import morton
from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device, DeviceArray
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT, VoxelSource
from taichi_svo.errors import writing
from taichi_svo.formats.trees import svdag_levels
from taichi_svo.formats.trees.svdag_expand import expand
from taichi_svo.formats.trees.svdag_reader import DagReader
from taichi_svo.pipeline.views import at_depth
from taichi_svo.storage.spool import Spool, Stored

_BYTES_PER_WORD = 4
_BYTES_PER_RANK = 8
_BYTES_PER_APPEARANCE = 8
_SCALES, _SHIFTS = np.array([[[1023], [511]], [[0], [511]]], np.float32)  # colour, normal


@dataclass
class Resident:
    """The top ``depth`` levels of a tree, in the arrays that `kernels.traverse` takes."""

    depth: int
    words: DeviceArray
    before: DeviceArray  # unused without a payload


class TreeIndex:
    def __init__(self, source: VoxelSource, budget: Budget, device: Device) -> None:
        self._source, self._budget, self.layout = source, budget, source.layout
        if isinstance(source, DagReader):
            self._read: svdag_levels.ReadWords = source.words.read
            self._spans, self._cells = source.level_spans, source.cells_by_level
        else:
            self._read, words = self._reduce(device)
            self._spans = svdag_levels.level_spans(self._read, words, self.layout.depth)
            self._cells = svdag_levels.count_cells(self._read, self._spans)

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
        return svdag_levels.sibling_ranks(self._read, self._spans[:depth])

    def resident(self, device: Device, depth: int) -> Resident:
        return Resident(depth, device.upload(self.words(depth)), device.upload(self.ranks(depth)))

    def appearances(self, depth: int) -> Array:
        """Two int32 for each cell of a level: its colour and its normal, ten bits a component."""
        packed = np.zeros((max(1, self._cells[: depth + 1][-1] * self.layout.payload), 2), np.int32)
        if self.layout.payload:
            done = 0
            for chunk in at_depth(self._source, depth).chunks(self._chunk_voxels):
                assert chunk.payload is not None
                scaled = np.nan_to_num(chunk.payload).reshape(-1, 2, 3) * _SCALES + _SHIFTS
                x, y, z = np.rint(np.clip(scaled, 0, 1023)).astype(np.int32).transpose(2, 0, 1)
                packed[done : done + len(x)] = x | y << 10 | z << 20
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
        for piece in np.unique(owners):
            chosen = owners == piece
            colors[chosen] = pieces[piece].load()[ranks[chosen] - starts[piece]]
        return colors

    @cached_property
    def _color_pieces(self) -> tuple[Array, list[Stored]]:
        spool, chunks = Spool(self._budget), self._source.chunks(self._chunk_voxels)
        pieces = [Stored.put(spool, c.payload[:, :3]) for c in chunks if c.payload is not None]
        return np.cumsum([0, *map(len, pieces)]), pieces

    @property
    def _chunk_voxels(self) -> int:
        return self._budget.chunk_voxels(payload=True)

    def _reduce(self, device: Device) -> tuple[svdag_levels.ReadWords, int]:
        """Build the DAG in scratch storage; return a reader and the number of words."""
        from taichi_svo.dag.assemble import write_dag
        from taichi_svo.dag.crew import Workshop
        from taichi_svo.dag.reducer import Reducer

        budget, depth = self._budget, self.layout.depth
        reducer = Reducer(device, BRICK_HEIGHT, depth, budget, Spool(budget))
        for chunk in self._source.chunks(self._chunk_voxels):
            reducer.add_chunk(chunk)
        folder = str(budget.temp_dir or tempfile.gettempdir())
        file = tempfile.SpooledTemporaryFile(budget.spool, dir=folder)  # noqa: SIM115
        weakref.finalize(self, file.close)
        with writing(f"Scratch file in {folder}"):
            shop = Workshop(device, budget, Spool(budget))
            _, words = write_dag(shop, depth, reducer.finish(), lambda _, a: file.write(a.data))

        def read(start: int, stop: int) -> Array:
            file.seek(_BYTES_PER_WORD * start)
            return np.frombuffer(bytearray(file.read(_BYTES_PER_WORD * (stop - start))), np.uint32)

        return read, words
