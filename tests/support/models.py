"""Small models, and ways to look at results."""

from pathlib import Path

import numpy as np
import trimesh

import taichi_svo
from support.oracle import STEPS

DATA_RECORD = np.dtype([("key", "<u8"), ("color", "<f4", 3), ("normal", "<f4", 3)])
NODE_RECORD = np.dtype([("data", "<u8"), ("base", "<u8"), ("offsets", "i1", 8)])
OCTREE_FILES = (".octree", ".octreenodes", ".octreedata", ".octree.json")


def soup(triangles):
    vertices = np.array(triangles, np.float64).reshape(-1, 3)
    return vertices, np.arange(len(vertices)).reshape(-1, 3)


def build_on_lattice(triangles, depth, **options):
    """Build with world coordinates that are lattice points."""
    bounds = (0, 0, 0, STEPS, STEPS, STEPS)
    return taichi_svo.build(soup(triangles), 2**depth, bounds=bounds, **options)


def box(low, high):
    return trimesh.creation.box(bounds=np.array([low, high], float))


def blob(subdivisions=3):
    """A closed, lopsided mesh with vertex colours."""
    mesh = trimesh.creation.icosphere(subdivisions)
    x, y, z = mesh.vertices.T
    colors = np.rint((mesh.vertices + 1) * 127.5).astype(np.uint8)
    vertices = mesh.vertices * (1 + 0.3 * np.sin(3 * x + y) * np.cos(2 * z + 1))[:, None]
    return trimesh.Trimesh(vertices * (1, 0.8, 0.6) + (3, -2, 5), mesh.faces, vertex_colors=colors)


def random_grid(seed, size, density):
    return np.random.default_rng(seed).random((size,) * 3) < density


def voxel_set(voxels):
    coords = voxels.coords() if hasattr(voxels, "coords") else np.argwhere(voxels)
    return set(map(tuple, coords.tolist()))


def payload_records(path):
    return np.fromfile(Path(path).with_suffix(".octreedata"), DATA_RECORD)


def contents(stem):
    """The bytes of every file with this stem, by suffix."""
    stem = Path(stem)
    return {
        p.name.removeprefix(stem.name): p.read_bytes() for p in stem.parent.glob(f"{stem.name}.*")
    }


def folder_contents(folder="."):
    return {p.name: p.is_file() and p.read_bytes() for p in Path(folder).iterdir()}


def winding_numbers(mesh, tree, exact=True):
    """libigl's, at the centres of a tree's voxels."""
    import igl

    centres = tree.to_world(np.indices(tree.shape).reshape(3, -1).T + 0.5)
    measure = igl.winding_number if exact else igl.fast_winding_number
    vertices, faces = np.array(mesh.vertices, np.float64), np.array(mesh.faces, np.int64)
    return measure(vertices, faces, centres).reshape(tree.shape)


def as_manifold(mesh):
    import manifold3d

    arrays = np.array(mesh.vertices, np.float64), np.array(mesh.faces, np.uint64)
    return manifold3d.Manifold(manifold3d.Mesh64(*arrays))
