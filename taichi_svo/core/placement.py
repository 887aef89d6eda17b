"""Choose the grid for a model."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from taichi_svo.core.arguments import (
    DEFAULT_GRID_SIZE,
    finite_numbers,
    positive_number,
    whole_number,
)
from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import MAX_DEPTH, Cube, Grid, checked_size

Box: TypeAlias = tuple[Array, Array]  # the low corner and the high one

_WIDEST_SEAL = 256  # voxels
_TEXT_ROUNDING = 1e-6  # the share of a model's size that six digits may lose
_FLOAT32_ROUNDING = 2.0**-23  # the share of a coordinate that float32 may lose
_MOST_ROUNDING = 0.1  # Beyond this share of a voxel, an excess is real geometry.


class Placement:
    """The validated grid size, voxel size and bounds of a build."""

    def __init__(
        self,
        grid_size: int | None = None,
        voxel_size: float | Sequence[float] | None = None,
        bounds: Sequence[float] | None = None,
        crop: bool = False,
        usual_size: int = DEFAULT_GRID_SIZE,
        margin: int = 0,
    ) -> None:
        if grid_size is not None and voxel_size is not None:
            raise OptionError("Give either a grid size or a voxel size, not both.")
        self.size = None if grid_size is None else checked_size(grid_size)
        is_triple = np.iterable(voxel_size) and not isinstance(voxel_size, str)
        sizes: Any = (
            finite_numbers("The voxel size", cast(Any, voxel_size), 3)
            if is_triple
            else [voxel_size] * 3
        )
        self.spacing = (
            None
            if voxel_size is None
            else np.array([positive_number("The voxel size", size) for size in sizes])
        )
        self.box = None if bounds is None else _checked_box(bounds)
        self.crop, self._usual_size = crop or is_triple, usual_size
        self._margin = whole_number("The margin", margin)
        if voxel_size is None and 2 * margin >= (self.size or usual_size):
            raise OptionError(
                f"A margin of {margin} leaves no room in a grid of {self.size or usual_size}."
            )

    def grid(self, model: Box, natural: Cube | None = None) -> Grid:
        """Return the grid for a model with this box. ``natural`` is the model's own cube."""
        low, high = box = self.box or model
        cube = Cube.around(*box) if self.box or self.crop or not natural else natural
        size, border = self.size or self._usual_size, 2 * self._margin
        spacing = np.full(3, cube.side / (size - border)) if self.spacing is None else self.spacing
        voxel_size, before = float(spacing[0]), self._margin * spacing
        if self.crop:
            shape = [
                self._cells(*pair, box) + border for pair in zip(high - low, spacing, strict=True)
            ]
            centred = low - (shape * spacing - (high - low)) / 2
            return Grid.of_shape(low - before if self.box else centred, spacing, shape)
        if self.spacing is None:
            return Grid.of_shape(cube.origin - before, voxel_size, [size] * 3)
        size = max(2, 1 << (self._cells(cube.side, voxel_size, box) + border - 1).bit_length())
        centred = np.array(cube.origin) - (voxel_size * size - cube.side) / 2
        return Grid.of_shape(low - before if self.box else centred, voxel_size, [size] * 3)

    @staticmethod
    def _cells(extent: float, voxel_size: float, box: Box) -> int:
        cells = (extent - rounding_of(box, voxel_size)) / voxel_size
        if cells > 1 << MAX_DEPTH:
            raise OptionError(
                f"A voxel size of {voxel_size:g} needs more than {1 << MAX_DEPTH} voxels "
                f"a side. Use at least {(box[1] - box[0]).max() / (1 << MAX_DEPTH):.3g}."
            )
        return max(1, math.ceil(cells))


def check_seal(grid: Grid, radius: float | None) -> None:
    """Refuse a seal that would take very long, or leave the largest grid no room to grow."""
    if radius:
        grid.require_cubes("A seal")
    widest = min(_WIDEST_SEAL, max(0, (2**MAX_DEPTH - max(grid.shape)) // 2 - 8))
    if radius and radius > widest * min(grid.spacing):
        raise OptionError(
            f"A seal of {radius:g} is too wide for this grid. It is a length in the model's units: "
            f"use at most {widest * min(grid.spacing):.3g}, or a smaller grid."
        )


def rounding_of(box: Box, voxel_size: float) -> float:
    """Return how much too large a box may be just because its numbers were stored rounded."""
    corners = np.array(box)
    with np.errstate(over="ignore"):
        are_float32 = (corners.astype(np.float32) == corners).all()
    rounding = max(
        _TEXT_ROUNDING * (box[1] - box[0]).max(),
        _FLOAT32_ROUNDING * np.abs(corners).max() * are_float32,
    )
    return float(min(rounding, _MOST_ROUNDING * voxel_size))


def _checked_box(bounds: Sequence[float]) -> Box:
    try:
        flat: Sequence[float] = np.ravel(bounds).tolist()
    except ValueError:
        flat = bounds
    low, high = np.reshape(finite_numbers("The bounds", flat, 6), (2, 3))
    if (high < low).any() or (high == low).all():
        raise OptionError("The bounds must be X0,Y0,Z0,X1,Y1,Z1, from the low corner to the high.")
    return low, high
