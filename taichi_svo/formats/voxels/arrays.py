"""Voxels given as arrays: a dense grid, or a list of coordinates."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, NORMAL, PAYLOAD, ChannelValues
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import integer_white
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import MAX_DEPTH, Cell, Grid
from taichi_svo.core.stream import Layout
from taichi_svo.formats.voxels.layers import chunks_from_layers
from taichi_svo.formats.voxels.sorting import pooled_chunk


def dense_layout(name: object, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Layout:
    """A dense array is padded to a cube, and its voxels are one unit wide."""
    if (
        len(shape) != 3
        or not 0 < min(shape) <= max(shape) <= 1 << MAX_DEPTH
        or dtype.kind not in "biuf"
    ):
        raise InputError(f"{name}: needs a 3-D array of numbers, not {dtype} of shape {shape}.")
    return Layout(Grid.of_shape((0, 0, 0), 1, shape, is_padded=True))


def occupied(name: object, layer: Array) -> Array:
    if layer.dtype.kind == "f" and np.isnan(layer).any():
        raise InputError(f"{name}: holds NaN, which is neither set nor empty. Replace it.")
    cells: Array = layer != 0
    return cells


class DenseVoxels:
    """An array indexed [x, y, z], whose non-zero cells are set."""

    def __init__(
        self, name: object, array: Array, budget: Budget, files: Sequence[Path] = ()
    ) -> None:
        self._name, self._array, self._budget, self.files = name, array, budget, files
        self.layout = dense_layout(name, array.shape, array.dtype)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        layers = (occupied(self._name, layer) for layer in self._array)
        return chunks_from_layers(layers, (0, 1, 2), self.layout.depth, self._budget, max_voxels)


def payload_of(name: object, count: int, colors: Any, normals: Any) -> ChannelValues:
    """The channels for RGB or RGBA colours and normals, either or both of which may be None."""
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
