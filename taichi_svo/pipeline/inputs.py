"""Open whatever a caller names as the input: a file, a trimesh object or arrays."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, cast

import numpy as np

from taichi_svo.core.arguments import PathLike, as_path
from taichi_svo.core.arrays import triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError, OptionError, reading
from taichi_svo.core.job_options import FileOptions, VoxelFileOptions
from taichi_svo.core.mesh import Mesh
from taichi_svo.core.stream import TreeSource, VoxelSource
from taichi_svo.formats import table
from taichi_svo.formats.finding import Reach, keeping_to
from taichi_svo.storage.spooled_tree import SpooledTree


def input_path(source: object) -> Path | None:
    """Return the existing file that ``source`` names, or None if it is not a path."""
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
    return path


def confined(path: Path, options: FileOptions) -> AbstractContextManager[None]:
    """Return the context in which ``path`` must be opened for ``confine`` to take effect."""
    return keeping_to(Reach.below(path.parent) if options.confine else Reach())


def open_voxels(path: Path, budget: Budget, options: VoxelFileOptions) -> VoxelSource:
    from taichi_svo.formats.voxels.arrays import DenseVoxels

    with confined(path, options):
        source = table.read_voxels(path, budget)
    if isinstance(source, DenseVoxels):
        source.choose_cells(options.parsed_threshold)
    else:
        refuse_threshold(path, options)
    return source


def refuse_threshold(name: object, options: VoxelFileOptions) -> None:
    if options.threshold is not None:
        raise OptionError(f"{name}: is no array of numbers, which --threshold applies to.")


def open_tree(path: Path, budget: Budget, options: VoxelFileOptions) -> TreeSource:
    """Open a tree file in place, or read other voxels into a spool."""
    if table.format_of(path).is_tree:
        return cast(TreeSource, open_voxels(path.absolute(), budget, options))
    return SpooledTree.of(open_voxels(path, budget, options), budget)


def open_mesh(
    source: Any, budget: Budget, options: FileOptions, texture: PathLike | None = None
) -> Mesh:
    if isinstance(options, VoxelFileOptions):
        refuse_threshold(input_path(source) or "The mesh", options)
    if path := input_path(source):
        with confined(path, options):
            mesh = table.read_mesh(path, budget)
    elif hasattr(source, "visual") or hasattr(source, "graph"):
        from taichi_svo.formats.meshes.trimesh_scene import from_trimesh

        mesh = from_trimesh(source, "The mesh", [], budget)
    elif isinstance(source, tuple | list) and len(source) == 2:
        mesh = _indexed_mesh(*source)
    else:
        raise InputError(
            f"Cannot build from a {type(source).__name__}. "
            "Give a path, a tree, a trimesh object or (vertices, faces)."
        )
    if texture is None:
        return mesh
    from taichi_svo.formats.meshes.retextured import Retextured

    return Retextured(mesh, as_path("The texture", texture), budget)


def _indexed_mesh(vertices: object, faces: object) -> Mesh:
    from taichi_svo.formats.meshes.loaded import LoadedMesh
    from taichi_svo.formats.numbers import whole_numbers

    name = "The mesh"
    points = triples(name, "vertices", vertices).astype(np.float64)
    return LoadedMesh(name, points, whole_numbers(name, triples(name, "faces", faces), "an index"))
