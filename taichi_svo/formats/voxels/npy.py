"""NumPy's .npy: a dense array indexed [x, y, z]. It has no world position."""

import math
import tokenize
from collections.abc import Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError, reading
from taichi_svo.core.stream import Layout
from taichi_svo.formats.text import require_size
from taichi_svo.formats.voxels.arrays import dense_layout, occupied
from taichi_svo.formats.voxels.layers import LayerWriter, chunks_from_layers
from taichi_svo.formats.writer import Destination
from taichi_svo.storage.records import RecordFile


def read_header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    """(shape, whether in Fortran order, dtype)."""
    try:
        old = npy_format.read_magic(file) == (1, 0)
        length = file.read(2 if old else 4)
        # Through a bounded copy, because NumPy allocates whatever length is stated.
        header = BytesIO(length + file.read(min(int.from_bytes(length, "little"), 1 << 16)))
        parse = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        return parse(header)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise InputError(f"{path}: holds no valid NumPy array. Save it again.") from error


def write_header(file: IO[bytes], dtype: str, shape: tuple[int, ...]) -> None:
    npy_format.write_array_header_1_0(
        file, {"descr": dtype, "fortran_order": False, "shape": shape}
    )


class Reader:
    def __init__(self, path: Path, budget: Budget) -> None:
        with reading(path), path.open("rb") as file:
            shape, self._fortran, dtype = read_header(path, file)
            offset = file.tell()
        self.layout, self._budget = dense_layout(path, shape, dtype), budget
        self.files: Sequence[Path] = [path]
        require_size(path, offset + math.prod(shape) * dtype.itemsize, path)
        self._shape = shape[::-1] if self._fortran else shape
        self._cells = RecordFile(path, dtype, math.prod(shape), offset)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        count, rows, columns = self._shape
        size = rows * columns
        stored = (self._cells.read(n * size, (n + 1) * size) for n in range(count))
        layers = (occupied(self._cells.path, layer.reshape(rows, columns)) for layer in stored)
        axes = (2, 1, 0) if self._fortran else (0, 1, 2)
        return chunks_from_layers(layers, axes, self.layout.depth, self._budget, max_voxels)


class NpyWriter(LayerWriter):
    def __init__(self, destination: Destination) -> None:
        super().__init__(destination, (0, 1, 2), destination.layout.grid.output_shape)
        self._file = self.output.create()
        write_header(self._file, "|b1", self.layout.grid.output_shape)

    @staticmethod
    def least_size(layout: Layout, voxels: int) -> int:
        return math.prod(layout.grid.output_shape)

    def finish(self) -> None:
        for cells in self.strips():
            self._file.write(cells.tobytes())
