"""Checks that every mesh reader makes."""

import numpy as np

from taichi_svo.core.arrays import Array, point_bounds
from taichi_svo.core.errors import InputError

_LARGEST = 1e37  # A cube's side has to fit the float32 fields of .tridata and .svdag.


def no_faces(name: object) -> InputError:
    return InputError(f"{name}: has no faces. Export a surface, or points alone as .ply.")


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
