"""Checks that every mesh reader makes."""

import numpy as np

from taichi_svo.arrays import Array, point_bounds
from taichi_svo.errors import InputError

_LARGEST = 1e37  # a cube's side has to fit the float32 fields of .tridata and .svdag


def no_faces(name: object) -> InputError:
    return InputError(f"{name}: has no faces. Export a surface, not just points or lines.")


def truncated(name: object, what: str) -> InputError:
    return InputError(f"{name}: truncated, or a count is wrong: {what}. Export the file again.")


def check_indices(name: object, indices: Array, count: int, what: str = "vertex") -> None:
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        raise InputError(
            f"{name}: a {what} index is out of range; there are {count:,}. Repair the mesh."
        )


class Bounds:
    """The box around the points seen so far, which must be finite."""

    def __init__(self, name: object) -> None:
        self._name = name
        self.low, self.high = np.full(3, np.inf), np.full(3, -np.inf)

    def add(self, points: Array) -> "Bounds":
        if points.size:
            with np.errstate(invalid="ignore"):
                low, high = point_bounds(points.reshape(-1, 3))
            if not (np.abs([low, high]) < _LARGEST).all():
                raise InputError(f"{self._name}: has NaN or infinite vertices. Remove them.")
            self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        return self


def unit_colors(values: Array) -> Array:
    """Colours as float32 in [0, 1]. Integers span their type if 16-bit, else 0 to 255."""
    scale = 1 if values.dtype.kind == "f" else 65535 if values.dtype.itemsize == 2 else 255
    with np.errstate(all="ignore"):
        colors: Array = np.fmin(np.fmax(values.astype(np.float32) / np.float32(scale), 0), 1)
    return colors


def written_colors(values: Array) -> Array:
    """Colours from text, which run to 255 if they are whole and any exceeds 1; NaN is white."""
    known = values[np.isfinite(values)]
    scale = 255 if known.size and known.max() > 1 and (known == known // 1).all() else 1
    return unit_colors(np.nan_to_num(values / scale, nan=1))
