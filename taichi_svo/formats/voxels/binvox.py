"""Patrick Min's .binvox: runs of cells with y fastest, then z, then x."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Cube, Grid, depth_to_hold
from taichi_svo.core.stream import Layout
from taichi_svo.formats.voxels import runs
from taichi_svo.formats.voxels.layers import LayerWriter, chunks_from_layers
from taichi_svo.formats.writer import Destination

_AXES = (0, 2, 1)


class Reader:
    def __init__(self, path: Path, budget: Budget) -> None:
        self._runs, self._budget = runs.RunFile.open(path, "#binvox"), budget
        x, y, z = self._runs.numbers("translate", 3, default="0 0 0")
        # trimesh writes a scale for each axis.
        scales = self._runs.numbers(
            "scale", 3 if self._runs.fields.get("scale", [])[1:] else 1, "1"
        )
        if not 0 < min(scales) >= max(scales) * (1 - 1e-6):
            raise InputError(f"{path}: 'scale' must be positive and the same on every axis.")
        depth = depth_to_hold(self._runs.size)
        cube = Cube((x, y, z), scales[0] * ((1 << depth) / self._runs.size))
        self.layout = Layout(Grid.filling(cube, depth))
        self.files: Sequence[Path] = [path]

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        size = self._runs.size
        layers = (cells.reshape(size, size) for cells in self._runs.cells(size * size))
        return chunks_from_layers(layers, _AXES, self.layout.depth, self._budget, max_voxels)


class BinvoxWriter(LayerWriter):
    def __init__(self, destination: Destination) -> None:
        super().__init__(destination, _AXES)
        self._file = self.output.create()
        grid = self.layout.grid
        size, (x, y, z) = grid.size, grid.origin
        self._file.write(
            f"#binvox 1\ndim {size} {size} {size}\ntranslate {x!r} {y!r} {z!r}\n"
            f"scale {grid.cube.side!r}\ndata\n".encode()
        )

    @staticmethod
    def least_size(layout: Layout, voxels: int) -> int:
        return runs.least_size(layout.grid.size)

    def finish(self) -> None:
        writer = runs.RunWriter(self._file)
        for cells in self.strips():
            writer.add_cells(cells)
        writer.finish()
