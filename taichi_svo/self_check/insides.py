"""The checks of floods, of the search for buried faces, and of signed distances."""

from itertools import product

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import LATTICE_BITS, Cell, Grid
from taichi_svo.formats.voxels.arrays import ListedVoxels
from taichi_svo.kernels.entries import Entries
from taichi_svo.operations import flood, seal
from taichi_svo.proximity.exposure import Exposure
from taichi_svo.proximity.kernels import solid
from taichi_svo.proximity.triangle_tree import tree_of
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.runtime.steps import LocalRunner
from taichi_svo.self_check.voxels import BOX_FACES, differing
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in

_SIZE = 32


def check_floods(device: Device) -> str | None:
    """Near this density the empty space is a maze, whose pieces many threads unite at once."""
    walls = np.random.default_rng(0).random((_SIZE,) * 3) < 0.65
    found = flood.filled(LocalRunner(device, Budget()), _stored(walls), Budget())
    return differing("cells", _dense(found), _filled(walls).ravel())


def check_seals(device: Device) -> str | None:
    walls = np.pad(np.random.default_rng(0).random((_SIZE - 4,) * 3) < 0.1, 2)
    found = seal.sealed(LocalRunner(device, Budget()), _stored(walls), 1, Budget())
    return differing("cells", _dense(found), ~_grown(~_filled(_grown(walls))).ravel())


def check_exposure(device: Device) -> str | None:
    """Of two boxes within one another, just the outer one's triangles are exposed."""
    corners = (np.array(list(product(sides, repeat=3))) for sides in ((2, 30), (3, 20)))
    triangles = np.concatenate([box[BOX_FACES] for box in corners]).reshape(-1, 9)
    triangles = (triangles << (LATTICE_BITS - 5)).astype(np.int32)
    inside = _stored(np.pad(np.ones((28,) * 3, bool), 2)).within(Cell(5))
    exposure = Exposure(device, 5, inside, has_plugs=True)
    found = exposure.boundary(triangles, exposure.sight(triangles, Cell(5), 0))
    return differing("pieces", found[:, -1], np.arange(12))


def check_nearest(device: Device) -> str | None:
    """Points around and within a box get the distances that arithmetic gives."""
    corners = np.array(list(product((2, 30), repeat=3)))[BOX_FACES].reshape(-1, 9)
    boxes = tree_of(Scratch(device), (corners << 19).astype(np.int32), (0, 0, 0), 1)[0]
    none = Entries.of(Chunk.empty(Cell(5)), Scratch(device), "none")
    points = np.random.default_rng(0).uniform(-8, 40, (500, 3))
    found, closest = (device.empty(n * len(points), np.float32) for n in (1, 3))
    device.launch(
        solid.measure_points,
        solid=solid.Solid(boxes, boxes, solid.BY_WINDING, none, 5),
        points=device.upload((points * 2**19).astype(np.float32)),
        count=len(points),
        distances=found,
        closest=closest,
        places=device.empty(len(points), np.int32),
    )
    beyond = np.abs(points - 16) - 14
    expected = np.linalg.norm(beyond.clip(0), axis=1) + beyond.max(axis=1).clip(None, 0)
    errors = np.abs(device.download(found, len(points), np.float32) / 2**19 - expected)
    return differing("distances", errors < 1e-3, np.ones(len(points), bool))


def _grown(cells: Array) -> Array:
    """Add the six neighbours of each cell. The grid wraps around."""
    moved = (np.roll(cells, step, axis) for step in (1, -1) for axis in range(3))
    return np.asarray(np.any([cells, *moved], axis=0))


def _filled(walls: Array) -> Array:
    free, outside = ~np.pad(walls, 1), ~np.pad(np.ones_like(walls), 1)
    while ((reached := _grown(outside) & free) != outside).any():
        outside = reached
    return ~outside[1:-1, 1:-1, 1:-1]


def _stored(cells: Array) -> StoredVoxels:
    grid = Grid.of_shape((0, 0, 0), 1, cells.shape)
    chunks = ListedVoxels("test voxels", np.argwhere(cells), {}, grid).chunks(cells.size)
    return StoredVoxels(grid, list(stored_in(Spool(Budget()), chunks)))


def _dense(voxels: StoredVoxels) -> Array:
    cells = np.zeros((_SIZE,) * 3, bool)
    for chunk in voxels.within(Cell(5)).expanded(cells.size):
        cells[tuple(chunk.coords().T)] = True
    return cells.ravel()
