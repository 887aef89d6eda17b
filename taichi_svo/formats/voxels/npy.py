"""NumPy's .npy: a dense array indexed [x, y, z]. It has no world position."""

import math
import tokenize
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError, reading
from taichi_svo.formats.finding import require_size
from taichi_svo.formats.voxels.arrays import DenseVoxels, dense_layout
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


def read(path: Path, budget: Budget) -> DenseVoxels:
    with reading(path), path.open("rb") as file:
        shape, is_fortran, dtype = read_header(path, file)
        offset = file.tell()
    layout = dense_layout(path, shape, dtype)
    require_size(path, offset + math.prod(shape) * dtype.itemsize, path)
    count, *layer_shape = shape[::-1] if is_fortran else shape
    stored = RecordFile(path, dtype, math.prod(shape), offset)

    def layers() -> Iterator[Array]:
        size = math.prod(layer_shape)
        return (stored.read(n * size, (n + 1) * size).reshape(layer_shape) for n in range(count))

    axes = (2, 1, 0) if is_fortran else (0, 1, 2)
    return DenseVoxels(path, layers, axes, layout, budget, [path])
