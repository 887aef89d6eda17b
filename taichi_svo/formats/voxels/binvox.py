"""Patrick Min's .binvox: runs of cells with y fastest, then z, then x."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Grid
from taichi_svo.core.stream import Layout
from taichi_svo.formats.voxels import runs
from taichi_svo.formats.voxels.layers import chunks_from_layers
from taichi_svo.formats.voxels.strips import LayerWriter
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
        size = self._runs.size
        voxel_size = scales[0] / size
        self.layout = Layout(Grid.of_shape((x, y, z), voxel_size, [size] * 3, is_padded=True))
        self.files: Sequence[Path] = [path]

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        size = self._runs.size
        layers = (cells.reshape(size, size) for cells in self._runs.cells(size * size))
        return chunks_from_layers(layers, _AXES, self.layout, self._budget, max_voxels)


class BinvoxWriter(LayerWriter):
    def __init__(self, destination: Destination) -> None:
        grid = destination.layout.grid
        grid.require_cubes(destination.output.path)
        size, (x, y, z) = max(grid.output_shape), grid.origin  # its readers expect a cube
        super().__init__(destination, _AXES, (size, size, size))
        self._file = self.output.create()
        self._file.write(
            f"#binvox 1\ndim {size} {size} {size}\ntranslate {x!r} {y!r} {z!r}\n"
            f"scale {grid.voxel_size * size!r}\ndata\n".encode()
        )

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return runs.least_size(max(layout.grid.output_shape))

    def finish(self) -> None:
        writer = runs.RunWriter(self._file)
        for lengths in self.strips.runs(self.device()):
            writer.add_runs(lengths)
        writer.finish()
