""".moctree: runs of cells in Morton order. It has no world position."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from taichi_svo.arrays import run_starts
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_BITS, Cell, Chunk, Layout, Sink, cut_into_chunks
from taichi_svo.errors import InputError
from taichi_svo.formats.voxels import runs
from taichi_svo.formats.voxels.binvox import least_size
from taichi_svo.grid import Cube, depth_to_hold
from taichi_svo.storage.publish import Output

__all__ = ["Reader", "Writer", "least_size"]

_READ_HEIGHT = 7


class Reader:
    def __init__(self, path: Path, budget: Budget) -> None:
        self._runs = runs.RunFile.open(path, "#moctree")
        if self._runs.size.bit_count() != 1:
            raise InputError(f"{path}: Morton order needs a 'dim' that is a power of two.")
        self.layout = Layout(depth_to_hold(self._runs.size), Cube())
        self.files: Sequence[Path] = [path]

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        height = min(self.layout.depth, _READ_HEIGHT)
        for key, cells in enumerate(self._runs.cells(8**height)):
            packed = np.packbits(cells, bitorder="little")
            masks = np.pad(packed, (0, -len(packed) % 8)).view(np.uint64)
            bricks, cell = np.flatnonzero(masks), Cell(height, key)
            keys = bricks + (cell.first_key >> BRICK_BITS)
            yield from cut_into_chunks(cell, keys, masks[bricks], max_voxels)


class Writer(Sink):
    def __init__(self, output: Output, layout: Layout, budget: Budget) -> None:
        file, size = output.create(), layout.grid_size
        file.write(f"#moctree 1\ndim {size} {size} {size}\ndata\n".encode())
        self._runs, self._position, self._end = runs.RunWriter(file), 0, size**3

    def add(self, chunk: Chunk) -> None:
        keys = chunk.voxel_keys()
        starts = run_starts(keys - np.arange(len(keys)))
        edges = np.stack([keys[starts], keys[np.append(starts[1:], len(keys)) - 1] + 1], axis=1)
        lengths = np.diff(edges.reshape(-1), prepend=self._position)
        self._runs.add_runs(np.arange(len(lengths)) % 2 == 1, lengths)
        self._position = int(keys[-1]) + 1

    def finish(self) -> None:
        self._runs.add_runs(np.array([False]), np.array([self._end - self._position]))
        self._runs.finish()
