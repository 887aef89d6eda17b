"""Run the real kernels on a small mesh, because some drivers compute wrongly without an error."""

import random

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arguments import ignore_progress
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import BackendError
from taichi_svo.core.grid import Cube, Grid
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.stream import Layout
from taichi_svo.formats.meshes.loaded import LoadedMesh
from taichi_svo.octree.assembler import Position
from taichi_svo.octree.encoder import ChunkEncoder
from taichi_svo.octree.format import NODE
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.binning import bin_mesh, partitioner_for
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.voxelizer import Voxelizer

_DEPTH = 6
_CUBE = Cube((0.1, -7.3, 2.0), 0.7)
_VOXEL_BITS = 8  # corners lie on a coarser lattice, so that the reference fits in int64
_REACHES = [2] * 200 + [6] * 30 + [28] * 2  # in voxels


def self_check(device: Device) -> None:
    """Raise BackendError unless the device finds the voxels and nodes that the host does."""
    triangles, budget = _triangles(), Budget()
    expected = np.unique(np.concatenate([_voxel_keys(corners) for corners in triangles]))
    points = triangles.reshape(-1, 3) / 2 ** (_DEPTH + _VOXEL_BITS) * _CUBE.side + _CUBE.origin
    mesh = LoadedMesh("test mesh", points, np.arange(len(points)).reshape(-1, 3))
    settings = VoxelizeSettings(Layout(Grid.filling(_CUBE, _DEPTH)), TreeOptions())
    cells = bin_mesh(device, mesh, settings, budget, Spool(budget), ignore_progress).cells
    voxelizer = Voxelizer(device, settings, budget)

    eighths = partitioner_for(device, settings, budget).split(cells[0], Spool(budget))
    keys = (chunk.on_host().voxel_keys() for chunk in voxelizer.chunks(eighths))
    found = np.concatenate([expected[:0], *keys])
    for chunk in voxelizer.chunks(cells if np.array_equal(found, expected) else []):
        encoder = ChunkEncoder(device, settings.layout)
        numbering = encoder.number(chunk)
        records = np.empty(numbering.node_records, NODE)
        encoder.emit_nodes(numbering, Position(), records)
        found = _leaf_keys(records)
    if not np.array_equal(found, expected):
        raise BackendError(
            f"The {device.arch} back end computes wrongly: {len(np.setxor1d(found, expected)):,} "
            f"of {len(expected):,} voxels of a test mesh differ. Update its driver, or use "
            "--arch cpu."
        )


def _triangles() -> Array:
    """(n, 3, 3) corners, in steps of a voxel's ``2**_VOXEL_BITS``."""
    draw, side = random.Random(1).randrange, 1 << (_DEPTH + _VOXEL_BITS)
    reaches = [reach << _VOXEL_BITS for reach in _REACHES]
    lows = np.array([[draw(side - reach) for _ in range(3)] for reach in reaches])
    offsets = np.array([[draw(reach) for _ in range(9)] for reach in reaches])
    corners: Array = offsets.reshape(-1, 3, 3) + lows[:, None]
    return corners


def _voxel_keys(corners: Array) -> Array:
    """The separating-axis test, on every voxel of the triangle's box."""
    low, high = corners.min(axis=0) >> _VOXEL_BITS, corners.max(axis=0) >> _VOXEL_BITS
    voxels = np.indices(high - low + 1).reshape(3, -1).T + low
    edges = np.roll(corners, 1, axis=0) - corners
    across = np.cross(edges[:, None], np.eye(3, dtype=np.int64)).reshape(-1, 3)
    axes = np.vstack([across, np.cross(edges[0], edges[1])]).T
    half = 1 << (_VOXEL_BITS - 1)
    centres, reach = (2 * voxels + 1) * half @ axes, half * np.abs(axes).sum(axis=0)
    spans = corners @ axes
    meets = (spans.min(axis=0) <= centres + reach) & (spans.max(axis=0) >= centres - reach)
    return morton.encode(voxels[meets.all(axis=1)])


def _leaf_keys(records: Array) -> Array:
    keys, nodes = np.zeros(1, np.int64), records[-1:]
    for _ in range(_DEPTH):
        offsets = nodes["offsets"].copy().view(np.int8).reshape(-1, 8)
        parents, octants = np.nonzero(offsets >= 0)
        children = nodes["base"][parents] + offsets[parents, octants]
        keys, nodes = (keys[parents] << 3) | octants, records.take(children, mode="clip")
    return keys
