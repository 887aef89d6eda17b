"""The steps that every job shares, from opening its input to publishing its outputs."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from taichi_svo.api.tree import Tree
from taichi_svo.api.volume import Volume, contents_of
from taichi_svo.core.arguments import PathLike, checked_progress
from taichi_svo.core.assembly import Assembly
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import LATTICE_BITS, Cube, Grid
from taichi_svo.core.job_options import BuildOptions, JobOptions
from taichi_svo.core.mesh import Mesh
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.dag import estimate
from taichi_svo.formats import table
from taichi_svo.formats.archives import is_archive
from taichi_svo.formats.meshes.derived import Joined
from taichi_svo.pipeline import freshness, inputs, local, placing
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import VOXELS_PER_SECOND, device_for, local_runner, quickest
from taichi_svo.pipeline.room import check_room
from taichi_svo.runtime.saved.library import expect_kernels
from taichi_svo.storage.publish import publishing
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import SpooledTree
from taichi_svo.voxelize.binning import BinnedMesh, bin_mesh, warn_if_open
from taichi_svo.voxelize.lattice import Frame
from taichi_svo.voxelize.settings import BandRequest, VoxelizeSettings
from taichi_svo.voxelize.solid import Interior

if TYPE_CHECKING:
    from taichi_svo.cluster.connection import Cluster

_WORTH_ESTIMATING = 10**8  # nodes


class Made(NamedTuple):
    in_memory: SpooledTree | None  # It is None if an output holds the whole tree.
    arch: str


@contextmanager
def running(
    source: Any, paths: Sequence[Path], options: JobOptions, **settings: Any
) -> Iterator[BuildContext]:
    """Publish the outputs, with a record of how they were made, if the block ends well."""
    path, budget = inputs.input_path(source), options.budget.beside(paths)
    with publishing(paths) as outputs:
        progress = checked_progress(options.progress)
        yield BuildContext(outputs, budget, options.arch, progress, **settings)
        if path:
            freshness.record(outputs, path, options)


def open_voxels(
    context: BuildContext, options: JobOptions, source: Any, beside_meshes: bool = False
) -> VoxelSource | None:
    """Open the source as voxels. Return None if it holds none, and so must be a mesh."""
    path = inputs.input_path(source)
    if not (isinstance(source, Tree) or (path and table.holds_voxels(path))):
        return None
    if options.is_clustered and not beside_meshes:
        raise OptionError("A cluster voxelizes meshes, and the input is voxels already.")
    context.progress("read", 0.0)
    if path:
        return inputs.open_voxels(path, _for_reading(context, options, path), options)
    inputs.refuse_threshold("The tree", options)
    return contents_of(source).source


def cluster_for(
    context: BuildContext, options: JobOptions
) -> AbstractContextManager["Cluster | None"]:
    if not options.is_clustered:
        return nullcontext()
    from taichi_svo.cluster.connection import connected

    return connected(options.scheduler, options.client, context)


def from_voxels(context: BuildContext, wanted: VoxelSource, original: VoxelSource) -> Made:
    in_memory = context.prepare(wanted.layout, original.files)
    return Made(in_memory, local.transcode(context, wanted, in_memory, original))


def is_composed(source: Any, options: BuildOptions) -> bool:
    """Return whether a job needs `compose.Composition`."""
    if isinstance(source, Assembly) or options.labels or options.operands or options.fractions:
        return True
    path = inputs.input_path(source)
    return options.like is not None and (
        isinstance(source, Tree) or bool(path and table.holds_voxels(path))
    )


def open_mesh(
    context: BuildContext, options: BuildOptions, source: Any, texture: PathLike | None
) -> Mesh:
    if isinstance(source, Assembly):
        return Joined([open_mesh(context, options, member, texture) for member in source.inputs])
    return inputs.open_mesh(source, _for_reading(context, options, source), options, texture)


def given_grid(context: BuildContext, options: BuildOptions) -> Grid | None:
    """Return the grid that ``like`` names, if any."""
    if isinstance(options.like, Volume):
        return contents_of(options.like).layout.grid.cropped()
    if options.like is None:
        return None
    context.protect([path := inputs.existing_file(options.like)])
    with inputs.confined(path, options):
        return placing.grid_of_file(path, context.budget).cropped()


def spool_for(context: BuildContext, cluster: "Cluster | None") -> Spool:
    """Return a new spool for the triangles of one mesh."""
    return cluster.new_spool() if cluster else Spool(context.budget.times(2))


def from_mesh(
    context: BuildContext,
    options: BuildOptions,
    source: Any,
    cluster: "Cluster | None",
    band: BandRequest | None = None,
) -> Made:
    context.progress("read", 0.0)
    if not (cluster or band):  # Whatever the mesh turns out to be, these load while it is read.
        plain = VoxelizeSettings(Layout(Grid.filling(Cube(), 1)), options, has_short_path=False)
        _expect_kernels(replace(context, arch=quickest(context.arch, 0)), plain)
    given = given_grid(context, options)
    mesh, grid = placed_mesh(context, options, source, given)
    spool = spool_for(context, cluster)
    settings = VoxelizeSettings.for_mesh(mesh, grid, options, spool, band, may_clip=bool(given))
    in_memory = context.prepare(settings.layout, mesh.files)
    binned = binned_mesh(context, mesh, settings, spool, cluster)
    least_nodes = _least_dag_nodes(mesh, binned, context.budget) if context.outputs else 0
    del mesh  # This frees whatever it has loaded or mapped.
    warn_if_open(binned)
    return Made(in_memory, voxelize(context, binned, cluster, in_memory, least_nodes))


def placed_mesh(
    context: BuildContext, options: BuildOptions, source: Any, given: Grid | None
) -> tuple[Mesh, Grid]:
    """Open a mesh, choose its grid unless that is given, and bring the one onto the other."""
    mesh = open_mesh(context, options, source, options.texture)
    if options.normalize:
        context.normalized = placing.Normalized.of(mesh)
        mesh = context.normalized.moved(mesh)
    grid = placing.in_space(given or placing.fitted_grid(mesh, options), options)
    expect_voxels(context, options, mesh, grid)
    return placing.onto(grid, placing.within_margin(grid, mesh, options), options), grid


def expect_voxels(context: BuildContext, options: BuildOptions, mesh: Mesh, grid: Grid) -> None:
    """Prepare the warning for a result without voxels."""
    context.if_empty = f"{mesh.name}: no triangle lies within the bounds, so the tree is empty."
    if options.like is not None or options.is_solid or options.operands:
        remedy = placing.remedy_for_nothing(grid, mesh, options)
        context.if_empty = f"{mesh.name}: no voxel is set, so the result is empty.{remedy}"


def binned_mesh(
    context: BuildContext,
    mesh: Mesh,
    settings: VoxelizeSettings,
    spool: Spool,
    cluster: "Cluster | None",
    interior: Interior | None = None,
) -> BinnedMesh:
    if not cluster:
        context.arch = quickest(context.arch, _cpu_seconds(settings, mesh))
        _expect_kernels(context, settings)
    check_room(context, settings.layout)
    context.progress("partition", 0.0)
    # On a cluster, the back end that was named is that of the workers.
    with device_for(None if cluster else context.arch, settings.binning_modules) as device:
        return bin_mesh(device, mesh, settings, context.budget, spool, context.progress, interior)


def voxelize(
    context: BuildContext,
    binned: BinnedMesh,
    cluster: "Cluster | None",
    in_memory: SpooledTree | None,
    least_nodes: int = 0,
) -> str:
    """Feed the outputs, and return the name of the back end."""
    settings = binned.settings
    census = partial(local.census_of, context, binned, None if cluster else context.arch)
    check_room(context, settings.layout, binned.most, census, least_nodes)
    if cluster:
        cluster.spool.seal()
    if (binned.needs_flood or settings.needs_first_pass) and not binned.interior.voxels:
        binned.interior = _interior(context, binned, cluster)
    if settings.layout.band:
        from taichi_svo.meshing.guide import Originals

        context.originals = Originals(settings, binned.cells, settings.colors_mesh)
    if cluster:
        from taichi_svo.cluster import coordinator

        return coordinator.voxelize(cluster, context, binned, in_memory)
    return local.voxelize(context, binned, in_memory)


def _interior(context: BuildContext, mesh: BinnedMesh, cluster: "Cluster | None") -> Interior:
    from taichi_svo.operations import inside

    context.progress("fill", 0.0)
    modules, layout = inside.kernel_modules(mesh), mesh.settings.layout
    if cluster:
        from taichi_svo.cluster.coordinator import runner_on

        interior = inside.interior_of(runner_on(cluster, context, modules), mesh, context.budget)
    else:
        with local_runner(context.arch, modules, context.budget) as runner:
            interior = inside.interior_of(runner, mesh, context.budget)
    if mesh.needs_flood and interior.voxels and not layout.band:  # The estimate knew no pockets.
        chunks = (stored.load() for stored in interior.voxels.stored)
        check_room(context, layout, mesh.most, lambda: sum(map(Census.of, chunks), Census()))
    return interior


def _cpu_seconds(settings: VoxelizeSettings, mesh: Mesh) -> float:
    """Guess the time, for a surface of two thirds of the box's, and ten voxels a triangle."""
    (x, y, z), band = settings.layout.grid.shape, settings.layout.band
    weight = 2 * band.width if band else 1 + 2 * settings.needs_owners + settings.options.is_solid
    return weight * (4 / 3 * (x * y + y * z + z * x) + 10 * mesh.triangle_count) / VOXELS_PER_SECOND


def _expect_kernels(context: BuildContext, settings: VoxelizeSettings) -> None:
    modules = [*settings.binning_modules, *local.kernel_modules(context, settings, Interior())]
    expect_kernels(context.arch, modules)


def _for_reading(context: BuildContext, options: JobOptions, source: Any) -> Budget:
    """Return a budget that unpacks archives in an output's folder, which later runs clear."""
    path = inputs.input_path(source)
    if path and is_archive(path) and context.outputs and options.temp_dir is None:
        return Budget(context.budget.total, context.outputs[0].folder)
    return context.budget


def _least_dag_nodes(mesh: Mesh, binned: BinnedMesh, budget: Budget) -> int:
    """Return a low estimate of the DAG's nodes, or 0 if it is sure to be too small to matter."""
    if estimate.most_estimated(binned.surface_voxels) < _WORTH_ESTIMATING:
        return 0
    frame, depth = Frame.of(mesh, binned.settings), binned.settings.layout.depth
    points = (frame.snapped(b.corners) for b in mesh.batches(budget.batch_triangles, False))
    inside = (p[((p >= 0) & (p <= frame.far_sides)).all(axis=(1, 2))] for p in points)
    return estimate.least_nodes(p / 2 ** (LATTICE_BITS - depth) for p in inside)
