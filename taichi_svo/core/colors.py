"""Colours: from the scales that inputs use to floats from 0 to 1, and back to bytes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array

WHITE = (1.0, 1.0, 1.0)
COLOR_MODES = ("model", "linear", "normal", "fixed")


def full_intensity(dtype: DTypeLike) -> int:
    """The value of white in colours of this type: 1 for floats, 65535 for uint16, else 255."""
    kind = np.dtype(dtype)
    return 1 if kind.kind == "f" else 65535 if (kind.kind, kind.itemsize) == ("u", 2) else 255


def unit_colors(values: Array, declared: DTypeLike | None = None) -> Array:
    """Colours as float32, clipped to [0, 1]. Values parsed from text name the type declared."""
    scale = np.float32(full_intensity(values.dtype if declared is None else declared))
    with np.errstate(all="ignore"):
        colors: Array = np.fmin(np.fmax(values.astype(np.float32) / scale, 0), 1)
    return colors


class UntypedScale:
    """For text that declares no type: its numbers are bytes if all are whole and any exceeds 1."""

    def __init__(self) -> None:
        self._exceeds_one, self._all_whole = False, True

    def observe(self, values: Array) -> "UntypedScale":
        known = values[np.isfinite(values)]
        self._exceeds_one |= bool(known.max(initial=0) > 1)
        self._all_whole &= bool((known == np.floor(known)).all())
        return self

    def unit_colors(self, values: Array) -> Array:
        """NaN stands for no colour, and gives white."""
        declared = np.uint8 if self._exceeds_one and self._all_whole else np.float32
        return unit_colors(np.nan_to_num(values, nan=full_intensity(declared)), declared)


def color_bytes(colors: Array) -> Array:
    """Colours from 0 to 1 as uint8."""
    result: Array = np.rint(unit_colors(colors) * 255).astype(np.uint8)
    return result


def colors_without_model(
    mode: str, fixed: Sequence[float], keys: Array, depth: int, normals: Array
) -> Array:
    """(n, 3) colours of voxels that no triangle gives one, so the mode ``model`` is ``fixed``."""
    colors = np.empty((len(keys), 3), np.float32)
    if mode == "linear":
        colors[:] = morton.decode(keys)[:, ::-1] / (1 << depth)
    else:
        colors[:] = (normals + 1) / 2 if mode == "normal" else fixed
    return colors
