"""Open whatever a caller names as the input: a file, a trimesh object or arrays."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.budget import Budget
from taichi_svo.chunks import VoxelSource
from taichi_svo.errors import InputError, reading
from taichi_svo.formats import meshes, trees, voxels
from taichi_svo.formats.text import companion
from taichi_svo.formats.trees.octree_reader import OctreeReader
from taichi_svo.formats.trees.svdag_reader import DagReader
from taichi_svo.mesh import Mesh
from taichi_svo.options import PathLike, as_path

_MAIN_FILES = {
    ".tridata": ".tri",
    ".octreenodes": trees.OCTREE,
    ".octreedata": trees.OCTREE,
    ".svdagdata": trees.SVDAG,
}


def input_path(source: object) -> Path | None:
    """The file that ``source`` names, checked for being there; None if it names none."""
    if not isinstance(source, str | os.PathLike):
        return None
    return existing_file(source)


def existing_file(name: PathLike) -> Path:
    path = as_path("The input", name)
    with reading(path):
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Name a file.")
        if not path.stat().st_size:
            raise InputError(f"{path}: is empty. Copy or export it again.")
    if path.suffix.lower() == ".vox":
        raise InputError(f"{path}: .vox can be written, but not read. Use .binvox or .npz.")
    if main := _MAIN_FILES.get(path.suffix.lower()):
        raise InputError(f"{path}: is a companion file. Name {companion(path, main).name}.")
    return path


def holds_voxels(path: Path) -> bool:
    return path.suffix.lower() in (*trees.SUFFIXES, *voxels.READERS)


def open_tree(path: Path, budget: Budget) -> OctreeReader | DagReader:
    return (OctreeReader if path.suffix.lower() == trees.OCTREE else DagReader)(path, budget)


def open_voxels(path: Path, budget: Budget) -> VoxelSource:
    if not holds_voxels(path):
        known = " ".join([*trees.SUFFIXES, *voxels.READERS])
        raise InputError(f"{path}: is not a voxel file ({known}). Build a tree from it first.")
    if path.suffix.lower() in trees.SUFFIXES:
        return open_tree(path, budget)
    return voxels.open_reader(path, budget)


def open_mesh(source: Any, budget: Budget, texture: PathLike | None = None) -> Mesh:
    if path := input_path(source):
        mesh = meshes.read_mesh(path, budget)
    elif hasattr(source, "visual") or hasattr(source, "graph"):
        from taichi_svo.formats.meshes.scene import from_trimesh

        mesh = from_trimesh(source, "The mesh", [])
    elif isinstance(source, tuple | list) and len(source) == 2:
        mesh = _indexed_mesh(*source)
    else:
        raise InputError(
            f"Cannot build from a {type(source).__name__}. "
            "Give a path, a trimesh object or (vertices, faces)."
        )
    if texture is None:
        return mesh
    from taichi_svo.formats.meshes.retextured import Retextured

    return Retextured(mesh, as_path("The texture", texture))


def _indexed_mesh(vertices: object, faces: object) -> Mesh:
    from taichi_svo.formats.meshes.loaded import LoadedMesh
    from taichi_svo.formats.numbers import whole_numbers
    from taichi_svo.formats.voxels.arrays import triples

    name = "The mesh"
    points = triples(name, "vertices", vertices).astype(np.float64)
    return LoadedMesh(name, points, whole_numbers(name, triples(name, "faces", faces), "an index"))
