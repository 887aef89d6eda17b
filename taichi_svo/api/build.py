"""`build` and `load`."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from taichi_svo.aot.library import load_ahead
from taichi_svo.api.tree import Tree
from taichi_svo.budget import Budget
from taichi_svo.chunks import TreeSource
from taichi_svo.errors import OptionError
from taichi_svo.formats import trees
from taichi_svo.options import (
    DEFAULT_MEMORY_LIMIT,
    PathLike,
    Progress,
    check_arch,
    checked_progress,
)
from taichi_svo.pipeline import inputs, local
from taichi_svo.pipeline.kept import KeptTree
from taichi_svo.pipeline.outputs import output_paths
from taichi_svo.pipeline.request import Request
from taichi_svo.storage.publish import publishing
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.placement import Placement


def build(
    source: Any,
    grid_size: int | None = None,
    output: PathLike | Iterable[PathLike] | None = None,
    *,
    arch: str = "auto",
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    temp_dir: PathLike | None = None,
    dag: bool = False,
    payload: bool | None = None,
    geometry_only: bool = False,
    color: str | None = None,
    fixed_color: Sequence[float] | None = None,
    levels: bool = False,
    texture: PathLike | None = None,
    solid: bool = False,
    voxel_size: float | None = None,
    bounds: Sequence[float] | None = None,
    triangle_ids: bool = False,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Tree:
    """Voxelize a mesh, or convert a voxel file.

    Args:
        source: a path, a trimesh mesh or scene, or ``(vertices, faces)`` of shapes (n, 3), (m, 3).
        grid_size: voxels a side, a power of two from 2 to 2**21. The default is 1024 for a mesh
            and the input's own for voxels.
        output: one path or several; each extension picks a format. Without one the tree stays
            in memory.
        arch: ``auto``, ``cpu``, ``cuda``, ``vulkan`` or ``metal``. ``auto`` joins a running Taichi.
        memory_limit: in MB, beside what Python and Taichi take.
        temp_dir: for scratch files; by default the output's folder.
        dag: also write an .svdag beside the .octree.
        payload: store colours and normals. By default, if the input or another option has any.
        geometry_only: the same as ``payload=False``.
        color: ``model``, ``linear``, ``normal`` or ``fixed``.
        fixed_color: (r, g, b) from 0 to 1.
        levels: give inner nodes the mean payload of their children.
        texture: an image for a mesh with UVs.
        solid: fill the inside of a closed mesh.
        voxel_size: instead of ``grid_size``, the exact side of a voxel.
        bounds: (x0, y0, z0, x1, y1, z1), padded to a cube. What lies outside the cube is clipped.
        triangle_ids: keep each voxel's triangle for `Tree.triangle_ids`.
        scheduler: the address of a Dask scheduler, or ``local``.
        client: instead of ``scheduler``, a ``distributed.Client``.
        progress: called with a stage's name and the share of it that is done.

    Returns:
        The tree, opened from the first .octree or .svdag output if there is one.

    >>> import trimesh
    >>> taichi_svo.build(trimesh.creation.box(), grid_size=16).voxel_count == 16**3 - 14**3
    True
    """
    if geometry_only and payload:
        raise OptionError("Choose either a payload or geometry only, not both.")
    placement = Placement(grid_size, voxel_size, bounds)
    look = False if geometry_only else payload, color, fixed_color, bool(levels), texture
    request = Request(placement, *look, solid, triangle_ids)
    paths = output_paths(output, dag)
    budget = Budget.from_megabytes(memory_limit, temp_dir)
    clustered = scheduler is not None or client is not None
    check_arch(arch)
    path = inputs.input_path(source)
    with publishing(paths) as outputs, ExitStack() as stack:
        run = local.Run(outputs, budget.beside(paths), arch, checked_progress(progress))
        if path is not None and inputs.holds_voxels(path):
            if clustered:
                raise OptionError("A cluster voxelizes meshes, and the input is voxels already.")
            kept, built_on = _from_voxels(run, request, path)
        else:
            cluster = None
            if clustered:
                from taichi_svo.cluster.connection import connected

                cluster = stack.enter_context(connected(scheduler, client, run))
            kept, built_on = _from_mesh(run, request, source, cluster)
    written = (path.absolute() for path in paths if path.suffix.lower() in trees.SUFFIXES)
    result: TreeSource = kept or inputs.open_tree(next(written), budget)
    return Tree(result, budget, arch, built_on, paths, triangle_ids)


def _from_voxels(run: local.Run, request: Request, path: Path) -> tuple[KeptTree | None, str]:
    run.progress("read", 0.0)
    source = inputs.open_voxels(path, run.budget)
    run.protect(source.files)
    view = request.view_of(source)
    kept = run.kept_tree(view.layout, source.files)
    voxels = getattr(source, "voxel_count", 0) if view.layout.depth == source.layout.depth else 0
    return kept, local.transcode(run, view, kept, voxels)


def _from_mesh(
    run: local.Run, request: Request, source: Any, cluster: Any
) -> tuple[KeptTree | None, str]:
    run.progress("read", 0.0)
    mesh = inputs.open_mesh(source, run.budget, request.texture)
    run.protect(mesh.files)
    job, lattice = request.job_for(mesh)
    if not cluster:
        load_ahead(run.arch, run.kernel_modules(job))
    kept = run.kept_tree(job.layout, mesh.files, always=job.triangle_ids)
    plan = run.plan(mesh, job, lattice, cluster.spool if cluster else Spool(run.budget))
    del mesh  # and with it whatever it has loaded or mapped
    if cluster:
        from taichi_svo.cluster import coordinator

        return kept, coordinator.voxelize(cluster, run, plan, kept)
    return kept, local.voxelize(run, plan, kept)


def load(
    path: PathLike,
    *,
    arch: str = "auto",
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    temp_dir: PathLike | None = None,
) -> Tree:
    """Open an .octree or .svdag lazily, or read a .binvox, .moctree, .npy or .npz.

    The keywords are those of `build`, and apply to whatever the tree is later asked to do.

    >>> taichi_svo.from_coords([[1, 2, 3]]).save("one.svdag")
    >>> taichi_svo.load("one.svdag").coords().tolist()
    [[1, 2, 3]]
    """
    budget, file = Budget.from_megabytes(memory_limit, temp_dir), inputs.existing_file(path)
    if file.suffix.lower() in trees.SUFFIXES:
        return Tree(inputs.open_tree(file.absolute(), budget), budget, check_arch(arch))
    return Tree(KeptTree.of(inputs.open_voxels(file, budget), budget), budget, check_arch(arch))
