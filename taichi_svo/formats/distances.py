"""Our .npz of a dense distance field."""

from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Grid
from taichi_svo.formats import npz_archive as archive
from taichi_svo.storage.publish import Output

_FORMAT = "taichi-svo distance field"
_VERSIONS = (1, 2)  # 2 has a shape. A field that fills its cube is still written as 1.


def holds_distances(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and {"format", "distances"} <= archive.member_names(path)


def read(path: Path, budget: Budget) -> tuple[Array, Grid]:
    if not holds_distances(path):
        raise InputError(f"{path}: is not a distance field. Make one with 'taichi-svo distance'.")
    arrays, grid = archive.read_tag(path, budget, _FORMAT, _VERSIONS)
    values = arrays["distances"]
    if values.shape != grid.shape or values.dtype != "<f4":
        raise InputError(f"{path}: 'distances' must be float32, of the shape {grid.shape}.")
    if not (-np.inf < values.min() <= 0 and values.max() < np.inf):
        raise InputError(f"{path}: 'distances' must be finite, and reach zero somewhere.")
    return np.ascontiguousarray(values), grid


def write(output: Output, values: Array, grid: Grid) -> None:
    tag = archive.tag_of(_FORMAT, 2 if "shape" in grid.stored() else 1, grid)
    archive.Columns(Budget(), {}).write(output.create(), tag | {"distances": values})
