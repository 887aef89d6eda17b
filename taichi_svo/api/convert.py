"""`convert`: from any mesh to .tri and .tridata."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.budget import Budget
from taichi_svo.errors import OptionError
from taichi_svo.formats.meshes import tri
from taichi_svo.mesh import Mesh, Triangles, face_normals
from taichi_svo.options import DEFAULT_MEMORY_LIMIT, PathLike, Progress, as_path, checked_progress
from taichi_svo.pipeline import inputs
from taichi_svo.prefetch import prefetched
from taichi_svo.storage.publish import publishing


def convert(
    source: Any,
    output: PathLike | None = None,
    *,
    geometry_only: bool = False,
    recompute_normals: bool = False,
    texture: PathLike | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    temp_dir: PathLike | None = None,
    progress: Progress | None = None,
) -> Path:
    """Write a mesh as .tri and .tridata, and return the path of the .tri.

    Args:
        source: as for `build`.
        output: by default beside the source, which must then be a path.
        geometry_only: leave out normals and colours.
        recompute_normals: store each face's own normal, not the mean of its vertex normals.
        texture: an image for a mesh with UVs. Textures are sampled at the corners only.

    >>> path = taichi_svo.convert(([[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0, 1, 2]]), "one.tri")
    >>> taichi_svo.info(path)["triangles"]
    1
    """
    report, named = checked_progress(progress), inputs.input_path(source)
    if output is not None:
        path = as_path("The output", output)
    elif named is not None:
        path = named.with_suffix(".tri")
    else:
        raise OptionError("Give an output path for a mesh that is not a file.")
    if path.suffix.lower() != ".tri":
        raise OptionError(f"{path}: convert writes .tri files. For voxels, use build.")
    budget = Budget.from_megabytes(memory_limit, temp_dir).beside([path])
    with publishing([path]) as (staged,):
        report("read", 0.0)
        mesh = inputs.open_mesh(source, budget, texture)
        staged.protect(mesh.files)
        if not (geometry_only or recompute_normals):
            mesh.smooth_normals(budget)
        cube, offset = tri.cube_and_offset(mesh)
        origin = np.array(cube.origin) - offset
        batches = _batches(mesh, origin, budget, not geometry_only, recompute_normals, report)
        tri.write(staged, cube, batches, geometry_only)
    return path


def _batches(
    mesh: Mesh, origin: Array, budget: Budget, payload: bool, own_normals: bool, report: Progress
) -> Iterator[Triangles]:
    done = 0
    for batch in prefetched(mesh.batches(budget.batch_triangles, attributes=payload)):
        if payload and (own_normals or batch.normals is None):
            batch.normals = face_normals(batch.corners)
        if payload and mesh.textures:
            batch.colors = _textured_colors(batch, mesh.textures)
        batch.corners = batch.corners.reshape(-1, 9) - np.tile(origin, 3)
        yield batch
        done += len(batch.corners)
        report("convert", done / mesh.triangle_count)


def _textured_colors(batch: Triangles, textures: Sequence[Array]) -> Array:
    colors = np.ones((len(batch.corners), 3, 3), np.float32)
    colors[:] = 1 if batch.colors is None else batch.colors
    if batch.uvs is not None and batch.texture_ids is not None:
        for number in np.unique(batch.texture_ids[batch.texture_ids >= 0]):
            chosen, image = batch.texture_ids == number, textures[number]
            size = np.array(image.shape[1::-1])
            shares = np.where(batch.uvs[chosen] == 1, 1, batch.uvs[chosen] % 1)
            x, y = np.minimum((shares * size).astype(np.int64), size - 1).transpose(2, 0, 1)
            colors[chosen] *= image[-1 - y, x] / np.float32(255)
    return colors
