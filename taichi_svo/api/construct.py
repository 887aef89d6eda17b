"""Functions that make trees from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from taichi_svo.api.tree import Tree
from taichi_svo.core.arguments import (
    DEFAULT_MEMORY_LIMIT,
    check_arch,
    finite_numbers,
    positive_number,
)
from taichi_svo.core.arrays import point_bounds, triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, Channel, ChannelValues, checked_channels
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import MAX_DEPTH, Grid, checked_size, depth_to_hold
from taichi_svo.core.placement import Placement
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.core.threshold import Threshold
from taichi_svo.formats.voxels.arrays import DenseVoxels, ListedVoxels, payload_of
from taichi_svo.query.open_volume import OpenVolume
from taichi_svo.storage.spooled_tree import SpooledTree


def from_dense(
    array: ArrayLike,
    *,
    origin: Sequence[float] = (0, 0, 0),
    voxel_size: float | Sequence[float] = 1.0,
    crop: bool = False,
    threshold: float | str | None = None,
    arch: str = "auto",
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Tree:
    """Make a tree of the cells of an (X, Y, Z) array that are not zero, or pass a threshold.

    Args:
        array: indexed [x, y, z].
        origin: its low corner in the world.
        voxel_size: the width of a cell in the world, or its three widths.
        crop: keep its shape in dense outputs, which are otherwise padded to a power-of-two cube.
        threshold: a number that the cells must exceed, or a comparison such as ``"<0"``.
        arch: as for `load`.
        memory_limit: as for `load`.

    >>> tree = taichi_svo.from_dense(np.ones((3, 2, 5)))
    >>> tree.grid_size, tree.voxel_count
    (8, 30)
    """
    budget = Budget.from_megabytes(memory_limit)
    source = DenseVoxels.of("The array", np.asarray(array), budget)
    source.threshold = None if threshold is None else Threshold.parse(threshold)
    source.layout = Layout(_grid(origin, voxel_size, source.layout.grid.shape, is_padded=not crop))
    return _tree(source, budget, arch)


def from_coords(
    coords: ArrayLike,
    grid_size: int | None = None,
    *,
    colors: ArrayLike | None = None,
    normals: ArrayLike | None = None,
    channels: Mapping[Channel, ArrayLike] | None = None,
    origin: Sequence[float] = (0, 0, 0),
    voxel_size: float | Sequence[float] = 1.0,
    arch: str = "auto",
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Tree:
    """Make a tree of listed voxels. Repeats are merged as the voxels of a coarser cell are.

    Args:
        coords: (n, 3) whole grid coordinates, in any order.
        grid_size: by default the smallest power of two that holds them.
        colors: (n, 3) or (n, 4): floats from 0 to 1, or integers from 0 to 255.
        normals: (n, 3).
        channels: for each further `Channel`, a row for each voxel.
        origin: the grid's low corner in the world.
        voxel_size: the width of a voxel in the world, or its three widths.
        arch: as for `load`.
        memory_limit: as for `load`.

    >>> taichi_svo.from_coords([[5, 0, 0]], colors=[[255, 0, 0]]).colors().tolist()
    [[1.0, 0.0, 0.0]]
    """
    name = "The voxels"
    cells = triples(name, "coordinates", coords)
    smallest = 1 << min(depth_to_hold(int(cells.max(initial=0)) + 1), MAX_DEPTH)
    size = smallest if grid_size is None else checked_size(grid_size)
    payload = _payload(name, len(cells), colors, normals, channels)
    source = ListedVoxels(name, cells, payload, _grid(origin, voxel_size, [size] * 3))
    return _tree(source, Budget.from_megabytes(memory_limit), arch)


def from_points(
    points: ArrayLike,
    grid_size: int | None = None,
    *,
    colors: ArrayLike | None = None,
    normals: ArrayLike | None = None,
    channels: Mapping[Channel, ArrayLike] | None = None,
    voxel_size: float | None = None,
    bounds: Sequence[float] | None = None,
    crop: bool = False,
    arch: str = "auto",
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Tree:
    """Make a tree of the voxels that hold (n, 3) world points, with mean colours and normals.

    ``grid_size``, ``voxel_size``, ``bounds`` and ``crop`` choose the grid as in `build`.
    ``colors``, ``normals``, ``channels``, ``arch`` and ``memory_limit`` are as in `from_coords`.

    >>> taichi_svo.from_points([[0, 0, 0], [0.1, 0, 0], [1, 1, 1]], grid_size=4).coords().tolist()
    [[0, 0, 0], [3, 3, 3]]
    """
    name, placement = "The point cloud", Placement(grid_size, voxel_size, bounds, crop)
    cloud = triples(name, "points", points).astype(np.float64)
    if not len(cloud):
        raise InputError(f"{name}: has no points.")
    grid = placement.grid(point_bounds(cloud))
    payload = _payload(name, len(cloud), colors, normals, channels)
    places, size = grid.to_grid(cloud), np.array(grid.shape)
    # Rounding must not lose a point on the cube's side.
    inside = (np.abs(places / size - 0.5) <= 0.5 + 1e-12).all(axis=1) | (bounds is None)
    cells = np.clip(np.floor(places[inside]), 0, size - 1)
    payload = {channel: values[inside] for channel, values in payload.items()}
    source = ListedVoxels(name, cells, payload, grid)
    return _tree(source, Budget.from_megabytes(memory_limit), arch)


def _payload(name: str, count: int, colors: object, normals: object, own: object) -> ChannelValues:
    payload = payload_of(name, count, colors, normals)
    if payload and (np.abs(payload[COLOR] - 0.5) > 0.501).any():
        raise InputError(f"{name}: colors must be floats from 0 to 1, or integers from 0 to 255.")
    return {**payload, **checked_channels(name, own, count, "voxel or point")}


def _grid(
    origin: Sequence[float], voxel_size: Any, shape: Sequence[int], is_padded: bool = False
) -> Grid:
    corner = finite_numbers("The origin", origin, 3)
    sizes = finite_numbers("The voxel size", voxel_size, 3) if np.ndim(voxel_size) else [voxel_size]
    sizes = [positive_number("The voxel size", size) for size in sizes]
    return Grid.of_shape(corner, sizes, shape, is_padded)


def _tree(source: VoxelSource, budget: Budget, arch: str) -> Tree:
    return Tree(OpenVolume(SpooledTree.of(source, budget), budget, check_arch(arch)))
