"""`convert`, which writes any mesh as .tri and .tridata."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated, Any

from taichi_svo.core.arguments import PathLike, Progress, as_path, checked_progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import linear_to_srgb
from taichi_svo.core.declare import Option, takes_options
from taichi_svo.core.errors import InputError, OptionError
from taichi_svo.core.job_options import FileOptions, OnProgress
from taichi_svo.core.mesh import Mesh, PerCorner, Triangles
from taichi_svo.core.options import GeometryOnly, TextureFile
from taichi_svo.core.threads import prefetched
from taichi_svo.formats.archives import model_stem
from taichi_svo.formats.meshes import tri
from taichi_svo.formats.meshes.kernels import triangles as triangle_kernels
from taichi_svo.formats.meshes.normals import triangle_normals
from taichi_svo.pipeline import inputs
from taichi_svo.pipeline.devices import lazy_device
from taichi_svo.runtime.saved.library import expect_kernels
from taichi_svo.storage.publish import publishing
from taichi_svo.voxelize.kernels import textures
from taichi_svo.voxelize.textures import Atlas

_LARGE_FILE = 20 << 20  # Such a mesh has enough triangles for its normals to be found by kernels.


@dataclass(frozen=True)
class ConvertOptions(FileOptions):
    output: Annotated[
        PathLike | None,
        Option("By default it lies beside the source, which must then be a path.", is_flag=False),
    ] = None
    _: KW_ONLY
    geometry_only: GeometryOnly = False
    recompute_normals: Annotated[
        bool, Option("Store each face's own normal, not the mean of its vertex normals.", "-r")
    ] = False
    texture: TextureFile = None
    progress: OnProgress = None


@takes_options(ConvertOptions)
def convert(source: Any, options: ConvertOptions) -> Path:
    """Write a mesh as .tri and .tridata, and return the path of the .tri.

    Args:
        source: as for `build`.
        {options}

    Textures are sampled at the corners only.

    >>> path = taichi_svo.convert(([[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0, 1, 2]]), "one.tri")
    >>> taichi_svo.info(path)["triangles"]
    1
    """
    report, named = checked_progress(options.progress), inputs.input_path(source)
    geometry_only, recompute_normals = options.geometry_only, options.recompute_normals
    if options.output is not None:
        path = as_path("The output", options.output)
    elif named is not None:
        path = named.with_name(f"{model_stem(named)}.tri")
    else:
        raise OptionError("Give an output path for a mesh that is not a file.")
    if path.suffix.lower() != ".tri":
        raise OptionError(f"{path}: convert writes .tri files. For voxels, use build.")
    budget = options.budget.beside([path])
    with publishing([path]) as (staged,):
        report("read", 0.0)
        if named and named.stat().st_size > _LARGE_FILE and not geometry_only:
            expect_kernels("cpu", [triangle_kernels.__name__])
        mesh = inputs.open_mesh(source, budget, options, options.texture)
        staged.protect(mesh.files)
        if mesh.is_point_cloud:
            raise InputError(
                f"{mesh.name}: has no faces to convert. Build from the points directly."
            )
        if not (geometry_only or recompute_normals):
            mesh.smooth_normals(budget)
        with lazy_device(None, [textures.__name__]) as device:
            atlas = Atlas(device(), mesh.textures) if mesh.textures and not geometry_only else None
            batches = _batches(mesh, atlas, budget, not geometry_only, recompute_normals, report)
            tri.write(staged, mesh, batches, geometry_only)
    return path


def _batches(
    mesh: Mesh,
    atlas: Atlas | None,
    budget: Budget,
    payload: bool,
    own_normals: bool,
    report: Progress,
) -> Iterator[Triangles]:
    done = 0
    for batch in prefetched(mesh.batches(budget.batch_triangles, attributes=payload)):
        if payload:
            source = Triangles(batch.positions) if own_normals else batch
            batch.normals = triangle_normals(source, mesh.triangle_count)
        if atlas:
            batch.colors = PerCorner.of(atlas.corner_colors(batch, mesh.has_linear_colors))
        elif batch.colors and mesh.has_linear_colors:
            batch.colors = PerCorner.of(linear_to_srgb(batch.colors.expanded()))
        yield batch
        done += len(batch)
        report("convert", done / mesh.triangle_count)
