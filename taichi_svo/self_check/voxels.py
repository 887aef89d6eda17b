"""The checks of the voxelizer."""

import random
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arguments import ignore_progress
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, DISTANCE, PAYLOAD
from taichi_svo.core.grid import Cube, Grid
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.stream import Band, Layout
from taichi_svo.distance.band import BandVoxelizer
from taichi_svo.formats.meshes.loaded import LoadedMesh, flat_colors
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.binning import bin_mesh, partitioner_for
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.voxelizer import Voxelizer

_DEPTH = 6
_CUBE = Cube((0.1, -7.3, 2.0), 0.7)
_VOXEL_BITS = 8  # Corners lie on a coarser lattice, so that the reference fits in int64.
_HALF = 1 << (_VOXEL_BITS - 1)
_REACHES = [2] * 200 + [6] * 30 + [28] * 2  # in voxels
BOX_FACES = np.array(
    [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def differing(what: str, found: Array, expected: Array) -> str | None:
    if found.shape != expected.shape:
        return f"there are {len(found):,} {what} instead of {len(expected):,}"
    wrong = ~np.isclose(found, expected, rtol=0, atol=1e-4).reshape(len(found), -1).all(axis=1)
    return f"{wrong.sum():,} of {len(found):,} {what} differ" if wrong.any() else None


def check_surface(device: Device) -> str | None:
    triangles, keys, _ = _crowded_triangles()
    found = _voxelized(device, triangles, TreeOptions())
    return differing("voxels", found.keys, keys)


def check_shading(device: Device) -> str | None:
    triangles, _, owners = _crowded_triangles()
    colors = np.random.default_rng(0).random((len(triangles), 3), np.float32)
    found = _voxelized(device, triangles, TreeOptions(), colors)
    return differing("colours", found.colors, colors[owners])


def check_solids(device: Device) -> str | None:
    """Check the filling of boxes that end within voxels, many of them over the same columns."""
    rng, expected, triangles = np.random.default_rng(0), np.zeros((1 << _DEPTH,) * 3, bool), []
    for number in range(100):
        low, high = rng.integers(2, (20, 20, 12)), rng.integers((24, 24, 13), (60, 60, 50))
        expected[tuple(map(slice, low, high + 1))] = True
        sides = (
            (np.transpose([low, high]) << _VOXEL_BITS) + _HALF // 2 + number
        )  # The offset keeps any two boxes from sharing an edge.
        triangles.append(np.array(list(product(*sides)))[BOX_FACES])
    found = _voxelized(device, np.concatenate(triangles), TreeOptions(solid=True))
    return differing("voxels", found.keys, np.sort(morton.encode(np.argwhere(expected))))


def check_bands(device: Device) -> str | None:
    """Check the band around thousands of points, which compete for the same voxels."""
    rng, band = np.random.default_rng(0), 3.0
    # The same thread of each group has a point in the same voxel.
    voxels = np.tile(rng.integers(4, 12, (128, 3)), (16, 1))
    points = voxels + rng.integers(0, 256, voxels.shape) / 256
    layout = Layout(Grid.of_shape((0, 0, 0), 1, (16,) * 3), (DISTANCE,), band=Band(band, False))
    mesh = LoadedMesh("test mesh", points, np.arange(len(points)).repeat(3).reshape(-1, 3))
    budget = Budget()
    settings = VoxelizeSettings(layout, TreeOptions())
    binned = bin_mesh(device, mesh, settings, budget, Spool(budget), ignore_progress)
    found = np.full(16**3, band)
    for chunk in BandVoxelizer(device, settings, budget, binned.interior).chunks(binned.cells):
        found[chunk.voxel_keys()] = chunk.channels[DISTANCE]
    centres = morton.decode(np.arange(len(found))) + 0.5
    squares = (centres**2).sum(axis=1) + ((points**2).sum(axis=1) - 2 * centres @ points.T).min(
        axis=1
    )
    return differing("distances", found, np.minimum(np.sqrt(squares), band))


class _Voxels(NamedTuple):
    keys: Array
    colors: Array


def _voxelized(
    device: Device, triangles: Array, options: TreeOptions, colors: Array | None = None
) -> _Voxels:
    """Voxelize triangles an eighth of the grid at a time, so that binning is checked too."""
    points = triangles.reshape(-1, 3) / 2 ** (_DEPTH + _VOXEL_BITS) * _CUBE.side + _CUBE.origin
    mesh = LoadedMesh("test mesh", points, np.arange(len(points)).reshape(-1, 3))
    mesh.colors = None if colors is None else flat_colors(colors)
    layout = Layout(Grid.filling(_CUBE, _DEPTH), () if colors is None else PAYLOAD)
    budget = Budget()
    settings = VoxelizeSettings(layout, options)
    binned = bin_mesh(device, mesh, settings, budget, Spool(budget), ignore_progress)
    partitioner = partitioner_for(device, settings, budget)
    eighths = [part for whole in binned.cells for part in partitioner.split(whole, Spool(budget))]
    voxelizer = Voxelizer(device, settings, budget, binned.interior)
    chunks = [p.on_host() for chunk in voxelizer.chunks(eighths) for p in chunk.expanded(1 << 20)]
    return _Voxels(
        np.concatenate([np.empty(0, np.int64), *(chunk.voxel_keys() for chunk in chunks)]),
        np.vstack([COLOR.filled(0), *(c.channels[COLOR] for c in chunks if c.channels)]),
    )


@cache
def _crowded_triangles() -> tuple[Array, Array, Array]:
    """Return (n, 3, 3) corners in ``2**-_VOXEL_BITS`` voxels, and each voxel's key and owner."""
    draw, side = random.Random(1).randrange, 1 << (_DEPTH + _VOXEL_BITS)
    reaches = [reach << _VOXEL_BITS for reach in _REACHES]
    lows = np.array([[draw(side - reach) for _ in range(3)] for reach in reaches])
    offsets = np.array([[draw(reach) for _ in range(9)] for reach in reaches])
    triangles = offsets.reshape(-1, 3, 3) + lows[:, None]
    met = [_voxel_keys(corners) for corners in triangles]
    # Thousands of points also share a few bricks, most alone in a voxel and some in crowds.
    rng = np.random.default_rng(0)
    voxels = rng.permutation(np.vstack([rng.integers(0, n, (4096, 3)) for n in (20, 6)]))
    points = ((voxels << _VOXEL_BITS) + _HALF)[:, None].repeat(3, axis=1)
    numbers = np.arange(len(points) + len(met)).repeat([1] * len(points) + list(map(len, met)))
    keys, first = np.unique(np.concatenate([morton.encode(voxels), *met]), return_index=True)
    return np.concatenate([points, triangles]), keys, numbers[first]


def _voxel_keys(corners: Array) -> Array:
    """Return the keys of the voxels that a triangle meets, by the separating-axis test."""
    low, high = corners.min(axis=0) >> _VOXEL_BITS, corners.max(axis=0) >> _VOXEL_BITS
    voxels = np.indices(high - low + 1).reshape(3, -1).T + low
    edges = np.roll(corners, 1, axis=0) - corners
    across = np.cross(edges[:, None], np.eye(3, dtype=np.int64)).reshape(-1, 3)
    axes = np.vstack([across, np.cross(edges[0], edges[1])]).T
    centres, reach = (2 * voxels + 1) * _HALF @ axes, _HALF * np.abs(axes).sum(axis=0)
    spans = corners @ axes
    meets = (spans.min(axis=0) <= centres + reach) & (spans.max(axis=0) >= centres - reach)
    return morton.encode(voxels[meets.all(axis=1)])
