"""Our .npz of a distance field."""

import zipfile
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Cube, Grid, depth_of
from taichi_svo.formats.voxels import npz
from taichi_svo.storage.publish import Output

SUFFIX = ".npz"
_FORMAT = "taichi-svo distance field"
_VERSION = 1


def holds_distances(path: Path) -> bool:
    if path.suffix.lower() != SUFFIX:
        return False
    return {"format", "distances"} <= npz.member_names(path)


def read(path: Path, budget: Budget) -> tuple[Array, Cube]:
    if not holds_distances(path):
        raise InputError(f"{path}: is not a distance field. Make one with 'taichi-svo distance'.")
    arrays = npz.load_arrays(path, budget)
    cube, values = npz.read_grid(path, arrays, _FORMAT, [_VERSION]).cube, arrays["distances"]
    size = values.shape[0] if values.ndim == 3 else 0
    if values.shape != (size,) * 3 or size < 2 or size.bit_count() != 1 or values.dtype != "<f4":
        raise InputError(f"{path}: 'distances' must be a float32 cube, a power of two wide.")
    if not (-np.inf < values.min() <= 0 and values.max() < np.inf):
        raise InputError(f"{path}: 'distances' must be finite, and reach zero somewhere.")
    return np.ascontiguousarray(values), cube


def write(output: Output, values: Array, cube: Cube) -> None:
    with zipfile.ZipFile(output.create(), "w") as archive:
        npz.write_tag(archive, _FORMAT, _VERSION, Grid.filling(cube, depth_of(len(values))))
        npz.write_member(archive, "distances", "<f4", values.shape, values)
