"""Voxels given as arrays: a dense grid, or a list of coordinates."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo import morton
from taichi_svo.arrays import Array, run_starts
from taichi_svo.budget import Budget
from taichi_svo.chunks import Cell, Chunk, Layout, cut_into_chunks, pack_bricks
from taichi_svo.errors import InputError
from taichi_svo.formats.voxels.layers import chunks_from_layers
from taichi_svo.grid import MAX_DEPTH, Cube, depth_to_hold
from taichi_svo.payloads import pooled_payloads


def dense_layout(name: object, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Layout:
    """A dense array is padded to a cube, and its voxels are one unit wide."""
    if (
        len(shape) != 3
        or not 0 < min(shape) <= max(shape) <= 1 << MAX_DEPTH
        or dtype.kind not in "biuf"
    ):
        raise InputError(f"{name}: needs a 3-D array of numbers, not {dtype} of shape {shape}.")
    depth = depth_to_hold(max(shape))
    return Layout(depth, Cube(side=float(1 << depth)))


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


def triples(name: object, what: str, values: object, count: int | None = None) -> Array:
    """``values`` as an (n, 3) array of finite numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(())
    if array.shape == (0,):
        array = array.reshape(0, 3)
    if array.shape[1:] != (3,) or array.dtype.kind not in "iuf" or count not in (None, len(array)):
        rows = "n" if count is None else count
        raise InputError(f"{name}: {what} must be numbers of shape ({rows}, 3), not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: {what} hold NaN or infinite values. Remove them.")
    return array


def payload_of(name: object, count: int, colors: Any, normals: Any) -> Array | None:
    """(count, 6) payloads from RGB or RGBA colours and normals, either of which may be None."""
    if colors is None and normals is None:
        return None
    payload = np.zeros((count, 6), np.float32)
    payload[:, :3] = 1
    if colors is not None:
        rgb = np.asarray(colors)[:, :3] if np.shape(colors)[1:] == (4,) else colors
        rgb = triples(name, "colors", rgb, count)
        payload[:, :3] = rgb / (1 if rgb.dtype.kind == "f" else 65535 if rgb.dtype == "u2" else 255)
    if normals is not None:
        payload[:, 3:] = triples(name, "normals", normals, count)
    return payload


class ListedVoxels:
    """Voxels in any order. One that is listed several times gets the mean payload."""

    def __init__(
        self,
        name: object,
        coords: Array,
        payload: Array | None,
        depth: int,
        cube: Cube,
        files: Sequence[Path] = (),
    ) -> None:
        if (coords < 0).any() or (coords % 1).any():
            raise InputError(f"{name}: coordinates must be whole and not negative.")
        if coords.size and coords.max() >= 1 << depth:
            raise InputError(f"{name}: {coords.max()} is beyond a grid of {1 << depth}.")
        self.layout, self.files = Layout(depth, cube, payload is not None), files
        keys = morton.encode(coords)
        order = np.argsort(keys, kind="stable")
        starts = run_starts(keys[order])
        self._bricks = pack_bricks(keys[order[starts]])
        self._payload = None if payload is None else payload[order]
        if self._payload is not None and len(starts) < len(keys):
            sums = np.add.reduceat(self._payload, starts, dtype=np.float64)
            self._payload = pooled_payloads(sums, np.diff(starts, append=len(keys)))

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        return cut_into_chunks(Cell(self.layout.depth), *self._bricks, max_voxels, self._payload)
