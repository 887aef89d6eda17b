"""Voxels given as arrays: a dense grid, or a list of coordinates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, NORMAL, PAYLOAD, ChannelValues
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import integer_white
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.grid import MAX_DEPTH, Cell, Grid
from taichi_svo.core.stream import Layout
from taichi_svo.core.threshold import Threshold
from taichi_svo.formats.voxels.layers import Axes, chunks_from_layers
from taichi_svo.formats.voxels.sorting import pooled_chunk


def dense_layout(name: object, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Layout:
    """Return the layout of a dense array: padded to a cube, with voxels one unit wide."""
    if (
        len(shape) != 3
        or not 0 < min(shape) <= max(shape) <= 1 << MAX_DEPTH
        or dtype.kind not in "biuf"
    ):
        raise InputError(f"{name}: needs a 3-D array of numbers, not {dtype} of shape {shape}.")
    return Layout(Grid.of_shape((0, 0, 0), 1, shape, is_padded=True))


class DenseVoxels:
    """The cells of a 3-D array that pass its `threshold`, or without one that are not zero."""

    threshold: Threshold | None = None

    def __init__(
        self,
        name: object,
        layers: Callable[[], Iterable[Array]],
        axes: Axes,
        layout: Layout,
        budget: Budget,
        files: Sequence[Path] = (),
    ) -> None:
        self._name, self._layers, self._axes, self._budget = name, layers, axes, budget
        self.layout, self.files, self._has_warned = layout, files, False

    @classmethod
    def of(
        cls, name: object, array: Array, budget: Budget, files: Sequence[Path] = ()
    ) -> "DenseVoxels":
        """Wrap an array in memory that is indexed [x, y, z]."""
        layout = dense_layout(name, array.shape, array.dtype)
        return cls(name, array.__iter__, (0, 1, 2), layout, budget, files)

    def choose_cells(self, threshold: Threshold | None) -> None:
        self.threshold = threshold

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        layers = map(self._occupied, self._layers())
        return chunks_from_layers(layers, self._axes, self.layout, self._budget, max_voxels)

    def _occupied(self, layer: Array) -> Array:
        lowest = layer.min() if layer.dtype.kind in "if" else 0
        if np.isnan(lowest):
            raise InputError(
                f"{self._name}: holds NaN, which is neither set nor empty. Replace it."
            )
        if self.threshold:
            return self.threshold.passed_by(layer)
        if lowest < 0 and not self._has_warned:
            self._has_warned = True
            warn(
                f"{self._name}: has negative values, and all but zeros count as voxels. "
                "For the inside of a distance field, give --threshold '<0'."
            )
        cells: Array = layer != 0
        return cells


def payload_of(name: object, count: int, colors: Any, normals: Any) -> ChannelValues:
    """Return the channels for RGB or RGBA colours and for normals. Either or both may be None."""
    if colors is None and normals is None:
        return {}
    channels = {channel: channel.filled(count) for channel in PAYLOAD}
    if colors is not None:
        rgb = np.asarray(colors)[:, :3] if np.shape(colors)[1:] == (4,) else colors
        rgb = triples(name, "colors", rgb, count)
        channels[COLOR][:] = rgb / (
            1 if rgb.dtype.kind == "f" else integer_white(rgb.dtype, rgb.max(initial=0))
        )
    if normals is not None:
        channels[NORMAL][:] = triples(name, "normals", normals, count)
    return channels


def check_coords(name: object, coords: Array, grid: Grid) -> None:
    if (coords < 0).any() or (coords % 1).any():
        raise InputError(f"{name}: coordinates must be whole and not negative.")
    for highest, cells in zip(coords.max(axis=0, initial=0), grid.shape, strict=True):
        if highest >= cells:
            raise InputError(f"{name}: {highest} is beyond a grid of {cells}.")


class ListedVoxels:
    """Voxels in memory, in any order. One that is listed several times is pooled."""

    def __init__(
        self,
        name: object,
        coords: Array,
        channels: ChannelValues,
        grid: Grid,
        files: Sequence[Path] = (),
    ) -> None:
        check_coords(name, coords, grid)
        self.layout, self.files = Layout(grid, tuple(channels)), files
        self._whole = pooled_chunk(Cell(grid.depth), morton.encode(coords), channels)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        return self._whole.split(max_voxels)
