"""The check of smooth meshes."""

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import Grid
from taichi_svo.formats.mesh_files import MeshPiece
from taichi_svo.meshing.extract import Extractor
from taichi_svo.meshing.tiles import DenseTiles
from taichi_svo.runtime.device import Device
from taichi_svo.self_check.voxels import differing

_SIZE, _RADIUS = 24, 9.3


def check_meshes(device: Device) -> str | None:
    """A ball's mesh has its vertices on the sphere, and each edge once in either direction."""
    distances = np.linalg.norm(np.indices((_SIZE,) * 3) + 0.5 - _SIZE / 2, axis=0) - _RADIUS
    tiles = DenseTiles(distances, Grid.of_shape((0, 0, 0), 1, distances.shape))
    pieces = Extractor(device, tiles, None, Budget()).pieces(0, None)
    mesh = MeshPiece.joined([piece.renumbered() for piece in pieces])
    gaps = np.linalg.norm(mesh.positions - _SIZE / 2, axis=1) - _RADIUS
    starts, ends = mesh.faces.ravel(), np.roll(mesh.faces, 1, axis=1).ravel()
    return (
        differing("counts", np.array([len(mesh.faces)]), np.array([2 * len(gaps) - 4]))
        or differing("vertices", np.abs(gaps) < 0.1, np.ones(len(gaps), bool))
        or differing("edges", np.sort(starts << 32 | ends), np.sort(ends << 32 | starts))
    )
