"""Colours: from the scales that inputs use to floats from 0 to 1, and back to bytes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core.arrays import Array
from taichi_svo.core.channels import COLOR, NORMAL
from taichi_svo.core.chunk import Chunk

WHITE = (1.0, 1.0, 1.0)
COLOR_MODES = ("model", "linear", "normal", "fixed")
_BRIGHTEST_FLOAT = 2  # Higher values mean a scale up to 255; lower ones merely overshoot 1.


def unit_colors(values: Array, white: float | None = None) -> Array:
    """Return float32 colours in [0, 1]. By default white is 1 for floats, else `integer_white`."""
    if white is None:
        white = (
            1 if values.dtype.kind == "f" else integer_white(values.dtype, values.max(initial=0))
        )
    with np.errstate(all="ignore"):
        colors: Array = np.fmin(np.fmax(values.astype(np.float32) / np.float32(white), 0), 1)
    return colors


def integer_white(dtype: DTypeLike, highest: float) -> int:
    """Return the value of white: 65535 for uint16 with a value above 255, and otherwise 255."""
    kind = np.dtype(dtype)
    return 65535 if (kind.kind, kind.itemsize) == ("u", 2) and highest > 255 else 255


def srgb_to_linear(colors: Array) -> Array:
    return np.where(colors <= 0.04045, colors / 12.92, ((colors + 0.055) / 1.055) ** 2.4)


def linear_to_srgb(colors: Array) -> Array:
    curved = np.where(colors >= 1, 1, 1.055 * np.maximum(colors, 0) ** (1 / 2.4) - 0.055)
    return np.where(colors <= 0.0031308, colors * 12.92, curved)


class TypedScale:
    """The scale of colours of a declared type, whose white is known only once all are seen."""

    def __init__(self) -> None:
        self._white = 1

    def observed(self, values: Array, declared: DTypeLike) -> Array:
        """Note the values' range, and return them as float32 to be kept for `unit_colors`."""
        highest = float(values[np.isfinite(values)].max(initial=0))
        if np.dtype(declared).kind != "f" or highest > _BRIGHTEST_FLOAT:
            self._white = max(self._white, integer_white(declared, highest))
        with np.errstate(over="ignore"):
            return np.nan_to_num(values.astype(np.float32))

    def unit_colors(self, values: Array) -> Array:
        """Return the values scaled to [0, 1]. NaN stands for no colour, and gives white."""
        return unit_colors(np.nan_to_num(values, nan=self._white), self._white)


class UntypedScale:
    """The scale of colours in untyped text: they are bytes if all are whole and any exceeds 1."""

    def __init__(self) -> None:
        self._exceeds_one, self._all_whole = False, True

    def observe(self, values: Array) -> "UntypedScale":
        known = values[np.isfinite(values)]
        self._exceeds_one |= bool(known.max(initial=0) > 1)
        self._all_whole &= bool((known == np.floor(known)).all())
        return self

    def unit_colors(self, values: Array) -> Array:
        """Return the values scaled to [0, 1]. NaN stands for no colour, and gives white."""
        white = 255 if self._exceeds_one and self._all_whole else 1
        return unit_colors(np.nan_to_num(values, nan=white), white)


def color_bytes(colors: Array) -> Array:
    """Convert colours from 0 to 1 into uint8."""
    result: Array = np.rint(unit_colors(colors) * 255).astype(np.uint8)
    return result


def label_colors(labels: Array) -> Array:
    """Return a colour for each label. Steps of the golden angle keep their hues far apart."""
    hues = labels[:, None] * 0.381966 + np.array([0.2, -0.133, -0.467])
    waves = np.clip(np.abs(hues % 1 - 0.5) * 6 - 1, 0, 1)
    colors: Array = (0.3 + 0.65 * waves) * (1 - 0.1 * (labels[:, None] % 3))
    return colors.astype(np.float32)


def recolored(
    chunk: Chunk, mode: str, fixed: Sequence[float], depth: int, max_voxels: int
) -> Iterator[Chunk]:
    """Yield a chunk recoloured by the mode. With no model at hand, ``model`` takes ``fixed``."""

    def colors(normals: Array) -> Array:
        return (normals + 1) / 2 if mode == "normal" else np.full_like(normals, fixed)

    if COLOR not in chunk.channels:
        yield chunk
    elif mode == "linear":  # No two voxels are alike, so no span remains.
        for part in chunk.expanded(max_voxels):
            by_place = (part.coords()[:, ::-1] / (1 << depth)).astype(np.float32)
            yield replace(part, channels={**part.channels, COLOR: by_place})
    else:
        both = chunk.channels, chunk.span_values
        listed, shared = ({**values, COLOR: colors(values[NORMAL])} for values in both)
        yield replace(chunk, channels=listed, span_values=shared)
