"""`build` and `load`."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from taichi_svo.api.tree import Tree
from taichi_svo.core.arguments import (
    DEFAULT_GRID_SIZE,
    PathLike,
    check_arch,
    checked_progress,
)
from taichi_svo.core.budget import Budget
from taichi_svo.core.declare import takes_options
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.core.job_options import Arch, BuildOptions, VoxelFileOptions
from taichi_svo.core.mesh import Mesh
from taichi_svo.core.options import Crop
from taichi_svo.core.stream import VoxelSource
from taichi_svo.dag import estimate
from taichi_svo.formats import table
from taichi_svo.formats.archives import is_archive
from taichi_svo.pipeline import forecast, freshness, inputs, local
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import device_for, with_fallback
from taichi_svo.pipeline.outputs import output_paths
from taichi_svo.pipeline.room import check_room
from taichi_svo.pipeline.sources import as_asked, cropped
from taichi_svo.storage.publish import publishing
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import SpooledTree
from taichi_svo.voxelize.binning import BinnedMesh, bin_mesh
from taichi_svo.voxelize.lattice import Frame
from taichi_svo.voxelize.settings import VoxelizeSettings

if TYPE_CHECKING:
    from taichi_svo.cluster.connection import Cluster


_WORTH_ESTIMATING = 10**8  # nodes


class _Built(NamedTuple):
    in_memory: SpooledTree | None  # None if an output holds the whole tree
    arch: str


@takes_options(BuildOptions)
def build(source: Any, options: BuildOptions) -> Tree:
    """Voxelize a mesh, or convert a voxel file.

    Args:
        source: a path, a `Tree`, a trimesh mesh or scene, or ``(vertices, faces)`` of shapes
            (n, 3) and (m, 3).
        {options}

    Returns:
        The tree, opened from the first .octree or DAG output if there is one.

    >>> import trimesh
    >>> taichi_svo.build(trimesh.creation.box(), grid_size=16).voxel_count == 16**3 - 14**3
    True
    """
    return build_with(source, options)


def build_with(source: Any, options: BuildOptions) -> Tree:
    return with_fallback(_build, source, options)


def _build(source: Any, options: BuildOptions) -> Tree:
    paths = output_paths(options.output, options.dag)
    budget, clustered = options.budget, options.is_clustered
    progress, path = checked_progress(options.progress), inputs.input_path(source)
    with publishing(paths) as outputs, ExitStack() as stack:
        context = BuildContext(
            outputs, budget.beside(paths), options.arch, progress, options.compact
        )
        if isinstance(source, Tree) or (path is not None and table.holds_voxels(path)):
            if clustered:
                raise OptionError("A cluster voxelizes meshes, and the input is voxels already.")
            built = _from_voxels(context, options, path or source)
        else:
            cluster = None
            if clustered:
                from taichi_svo.cluster.connection import connected

                cluster = stack.enter_context(connected(options.scheduler, options.client, context))
            built = _from_mesh(context, options, source, cluster)
        if path:
            freshness.record(outputs, path, options)
    written = (path for path in paths if table.format_of(path).is_tree)
    tree = built.in_memory or inputs.open_tree(next(written), budget, VoxelFileOptions())
    return Tree(tree, budget, options.arch, built.arch, paths)


def _from_voxels(context: BuildContext, options: BuildOptions, given: Path | Tree) -> _Built:
    context.progress("read", 0.0)
    if isinstance(given, Tree):
        inputs.refuse_threshold("The tree", options)
        source: VoxelSource = given._open.source
    else:
        source = inputs.open_voxels(given, _for_reading(context, options, given), options)
    context.protect(source.files)
    wanted = as_asked(source, options, context.budget)
    in_memory = context.tree_in_memory(wanted.layout, source.files)
    return _Built(in_memory, local.transcode(context, wanted, in_memory, source))


def _from_mesh(
    context: BuildContext, options: BuildOptions, source: Any, cluster: "Cluster | None"
) -> _Built:
    context.progress("read", 0.0)
    if not cluster and (path := inputs.input_path(source)):
        forecast.load_for_build(context.arch, options.grid_size or DEFAULT_GRID_SIZE, path)
    mesh = inputs.open_mesh(
        source, _for_reading(context, options, source), options, options.texture
    )
    context.protect(mesh.files)
    settings = VoxelizeSettings.for_mesh(mesh, options)
    if not cluster:
        modules = [*settings.binning_modules, *local.kernel_modules(context, settings)]
        forecast.load_modules(context.arch, modules, settings.layout.grid.size, mesh.triangle_count)
    in_memory = context.tree_in_memory(settings.layout, mesh.files)

    check_room(context, settings.layout)
    context.progress("partition", 0.0)
    spool = cluster.spool if cluster else Spool(context.budget.times(2))
    # On a cluster, the back end that was named is that of the workers.
    arch = None if cluster else context.arch
    with device_for(arch, settings.binning_modules) as device:
        binned = bin_mesh(device, mesh, settings, context.budget, spool, context.progress)
    least_nodes = _least_dag_nodes(mesh, binned, context.budget) if context.outputs else 0
    del mesh  # and with it whatever it has loaded or mapped
    census = partial(local.census_of, context, binned, arch)
    check_room(context, settings.layout, binned.most, census, least_nodes)
    if cluster:
        from taichi_svo.cluster import coordinator

        return _Built(in_memory, coordinator.voxelize(cluster, context, binned, in_memory))
    return _Built(in_memory, local.voxelize(context, binned, in_memory))


def _for_reading(context: BuildContext, options: BuildOptions, source: Any) -> Budget:
    """An archive is unpacked among an output's files, which the next run clears after a kill."""
    path = inputs.input_path(source)
    if path and is_archive(path) and context.outputs and options.temp_dir is None:
        return Budget(context.budget.total, context.outputs[0].folder)
    return context.budget


def _least_dag_nodes(mesh: Mesh, binned: BinnedMesh, budget: Budget) -> int:
    """0 where a DAG is sure to be too small to worry about."""
    if estimate.most_estimated(binned.surface_voxels) < _WORTH_ESTIMATING:
        return 0
    frame, depth = Frame.of(mesh, binned.settings), binned.settings.layout.depth
    points = (frame.snapped(b.corners) for b in mesh.batches(budget.batch_triangles, False))
    inside = (p[((p >= 0) & (p <= frame.far_sides)).all(axis=(1, 2))] for p in points)
    return estimate.least_nodes(p / 2 ** (LATTICE_BITS - depth) for p in inside)


@dataclass(frozen=True, kw_only=True)
class LoadOptions(VoxelFileOptions):
    crop: Crop = False
    arch: Arch = "auto"


@takes_options(LoadOptions)
def load(path: PathLike, options: LoadOptions) -> Tree:
    """Open an .octree or a DAG lazily, or read any other file of voxels.

    Args:
        path: the file.
        {options}

    These apply to whatever the tree is later asked to do.

    >>> taichi_svo.from_coords([[1, 2, 3]]).save("one.svdag")
    >>> taichi_svo.load("one.svdag").coords().tolist()
    [[1, 2, 3]]
    """
    budget = options.budget
    source = inputs.open_tree(inputs.existing_file(path), budget, options)
    if options.crop:
        source = SpooledTree.of(cropped(source, budget), budget)
    return Tree(source, budget, check_arch(options.arch))
