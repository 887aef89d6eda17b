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
_VERSIONS = (1, 2, 3)  # 2 adds a shape, and 3 exactness. A file gets the lowest that holds it.


def holds_distances(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and {"format", "distances"} <= archive.member_names(path)


def read(path: Path, budget: Budget) -> tuple[Array, Grid, bool]:
    if not holds_distances(path):
        raise InputError(f"{path}: is not a distance field. Make one with 'taichi-svo distance'.")
    arrays, grid = archive.read_tag(path, budget, _FORMAT, _VERSIONS)
    values, is_exact = arrays["distances"], "exact" in arrays
    if values.shape != grid.shape or values.dtype != "<f4":
        raise InputError(f"{path}: 'distances' must be float32, of the shape {grid.shape}.")
    if not (-np.inf < values.min() and values.max() < np.inf and (is_exact or values.min() <= 0)):
        raise InputError(f"{path}: 'distances' must be finite, and reach zero somewhere.")
    return np.ascontiguousarray(values), grid, is_exact


def write(output: Output, values: Array, grid: Grid, is_exact: bool) -> None:
    tag = archive.tag_of(_FORMAT, 3 if is_exact else 1 + ("shape" in grid.stored()), grid)
    tag |= {"exact": True} if is_exact else {}
    archive.Columns(Budget(), {}).write(output.create(), tag | {"distances": values})
