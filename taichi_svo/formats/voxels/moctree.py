""".moctree: runs of cells in Morton order. It has no world position."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import run_starts
from taichi_svo.core.bricks import BRICK_BITS
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Cell, Cube, Grid, depth_to_hold
from taichi_svo.core.stream import Layout
from taichi_svo.formats.voxels import runs
from taichi_svo.formats.writer import Destination, Writer

_READ_HEIGHT = 7


class Reader:
    def __init__(self, path: Path, budget: Budget) -> None:
        self._runs = runs.RunFile.open(path, "#moctree")
        if self._runs.size.bit_count() != 1:
            raise InputError(f"{path}: Morton order needs a 'dim' that is a power of two.")
        self.layout = Layout(Grid.filling(Cube(), depth_to_hold(self._runs.size)))
        self.files: Sequence[Path] = [path]

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        height = min(self.layout.depth, _READ_HEIGHT)
        for key, cells in enumerate(self._runs.cells(8**height)):
            packed = np.packbits(cells, bitorder="little")
            masks = np.pad(packed, (0, -len(packed) % 8)).view(np.uint64)
            bricks, cell = np.flatnonzero(masks), Cell(height, key)
            keys = bricks + (cell.first_key >> BRICK_BITS)
            yield from Chunk.of_bricks(cell, keys, masks[bricks]).split(max_voxels)


class MoctreeWriter(Writer):
    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        file, size = self.output.create(), self.layout.grid.size
        file.write(f"#moctree 1\ndim {size} {size} {size}\ndata\n".encode())
        self._runs, self._position, self._end = runs.RunWriter(file), 0, size**3

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return runs.least_size(layout.grid.size)

    def add(self, chunk: Chunk) -> None:
        keys = chunk.voxel_keys()
        starts = run_starts(keys - np.arange(len(keys)))
        edges = np.stack([keys[starts], keys[np.append(starts[1:], len(keys)) - 1] + 1], axis=1)
        lengths = np.diff(edges.reshape(-1), prepend=self._position)
        self._runs.add_runs(lengths)
        self._position = int(keys[-1]) + 1

    def finish(self) -> None:
        self._runs.add_runs(np.array([self._end - self._position]))
        self._runs.finish()
