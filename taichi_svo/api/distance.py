"""Measure and load distance fields."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias

import numpy as np

from taichi_svo.api import job
from taichi_svo.api.batch import Results, run_batch
from taichi_svo.api.compose import Composition
from taichi_svo.api.fields import DistanceField, SparseDistanceField
from taichi_svo.api.tree import Tree
from taichi_svo.api.volume import contents_of
from taichi_svo.core.arguments import DEFAULT_MEMORY_LIMIT, PathLike, check_arch, finite_numbers
from taichi_svo.core.arrays import Array
from taichi_svo.core.assembly import AssemblyOptions
from taichi_svo.core.budget import Budget
from taichi_svo.core.declare import Option, takes_options
from taichi_svo.core.errors import OptionError, notice, warn
from taichi_svo.core.finish import Finish
from taichi_svo.core.grid import Grid, depth_to_hold
from taichi_svo.core.job_options import BatchOptions, BuildOptions, JobOptions
from taichi_svo.core.options import GeometryOnly, TextureFile, TreeOptions
from taichi_svo.core.stream import VoxelSource
from taichi_svo.formats import distances, table
from taichi_svo.formats.sparse_distances import SparseFieldReader, holds_sparse_distances
from taichi_svo.pipeline import inputs
from taichi_svo.pipeline.context import BuildContext, is_smooth_mesh
from taichi_svo.pipeline.dense import dense_array
from taichi_svo.pipeline.devices import VOXELS_PER_SECOND, device_for, quickest, with_fallback
from taichi_svo.pipeline.outputs import distinct_paths, output_paths
from taichi_svo.pipeline.sources import as_asked
from taichi_svo.query.open_volume import OpenVolume
from taichi_svo.storage.spooled_tree import SpooledTree
from taichi_svo.voxelize.settings import WIDEST_BAND, BandRequest

if TYPE_CHECKING:
    from taichi_svo.cluster.connection import Cluster

_EXACT_PER_SECOND = 2e6
Field: TypeAlias = DistanceField | SparseDistanceField


@dataclass(frozen=True, kw_only=True)
class _MeshOptions(BuildOptions):
    usual_size: ClassVar[int] = 256


@dataclass(frozen=True, kw_only=True)
class DistanceOptions(JobOptions, AssemblyOptions, Finish):
    grid_size: Annotated[
        int | None,
        Option("Voxels on the longest side. Default: 256, or a voxel input's own.", "-s", "N"),
    ] = field(default=None, kw_only=False)
    band: Annotated[
        float | None,
        Option(
            "Store exact distances to the triangles, within W voxels of them. "
            "Default: for a smooth mesh, what it needs.",
            metavar="W",
            meshes_only=True,
        ),
    ] = None
    exact: Annotated[
        bool,
        Option(
            "Store the exact distance to the triangles at every centre of the grid.",
            meshes_only=True,
        ),
    ] = False
    texture: TextureFile = None
    geometry_only: GeometryOnly = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exact and (self.band is not None or self.operands or self.cutouts):
            raise OptionError(
                "--exact takes no --band, --subtract, --intersect or --cutouts. A band does."
            )
        width = 1 if self.band is None else finite_numbers("The band", [self.band], 1)[0]
        if not 1 <= width <= WIDEST_BAND:
            raise OptionError(f"The band must be from 1 to {WIDEST_BAND} voxels, not {width:g}.")


@takes_options(DistanceOptions)
def distance_field(source: Any, options: DistanceOptions) -> Field:
    """Measure distances: to a mesh's triangles with a ``band`` or ``exact``, and else to voxels.

    Args:
        source: anything that `build` takes. With a band it must be a mesh. The .npz of a sparse
            field is written to the outputs as it is.
        {options}

    Returns:
        A `SparseDistanceField` with a band or a mesh output. Otherwise a `DistanceField`, which
        takes 4.5 bytes a cell, and is refused beyond the memory limit.
    """
    return measure_with(source, options)


@dataclass(frozen=True)
class DistanceManyOptions(DistanceOptions, BatchOptions):
    pass


@takes_options(DistanceManyOptions)
def distance_many(sources: PathLike | Iterable[PathLike], options: DistanceManyOptions) -> Results:
    """Measure each of several inputs as `distance_field` does, in the manner of `build_many`.

    Args:
        sources: files, and folders to search for known formats.
        {options}
    """
    return run_batch(measure_with, sources, partial(output_paths, role="sparse field"), options)


def measure_with(source: Any, options: DistanceOptions) -> Field:
    options = replace(options, output=distinct_paths(options.output))  # It may be an iterator.
    return with_fallback(_measure, source, options)


def _measure(source: Any, options: DistanceOptions) -> Field:
    named, width = inputs.input_path(source), options.band
    is_stored = named is not None and holds_sparse_distances(named)
    if is_stored and (width is not None or options.only(AssemblyOptions).given):
        raise OptionError(f"{named}: is measured already. Give only outputs and an offset.")
    has_mesh = any(map(is_smooth_mesh, distinct_paths(options.output)))
    if options.exact and (has_mesh or is_stored):
        raise OptionError(
            "--exact makes a dense field from a mesh. For a smooth mesh, leave it out."
        )
    is_sparse, finish = is_stored or width is not None or has_mesh, options.only(Finish)
    if finish.given and not is_sparse:
        raise OptionError(f"--{min(finish.given)} applies to a smooth mesh. Name such an output.")
    if options.hollow and options.operands:
        notice("The solid is cut first, so its cuts get walls too. For a drain, cut the result.")
    paths = output_paths(options.output, role="sparse field" if is_sparse else "dense field")
    with job.running(source, paths, options, finish=finish) as context:
        if options.exact:
            return _exact_field(source, options, context)
        if not is_sparse:
            return _dense_field(source, options, context)
        if named and is_stored:
            stored = SparseFieldReader(named, context.budget)
            made = job.from_voxels(context, stored, stored)
        else:
            # A mesh that is asked for later, from Python, is to have colours too.
            is_plain = options.geometry_only or options.cutouts or (paths and not has_mesh)
            request = BandRequest(width and float(width), finish.reach)
            made = _band(context, _for_a_mesh(options, not is_plain), source, request)
    assert made.in_memory is not None
    contents = OpenVolume(made.in_memory, options.budget, options.arch)
    originals = None if options.is_clustered else context.originals  # Their folder is gone.
    return SparseDistanceField(contents, made.arch, paths, context.facts, originals=originals)


def _band(
    context: BuildContext, options: BuildOptions, source: Any, request: BandRequest
) -> job.Made:
    is_composed = job.is_composed(source, options)
    if not is_composed and job.open_voxels(context, options, source):
        raise OptionError("A band or a smooth mesh needs triangles, and the input is voxels.")
    with job.cluster_for(context, options) as cluster:
        if is_composed:
            made = Composition(context, options, source, cluster).band(request)
        else:
            made = job.from_mesh(context, options, source, cluster, request)
    if made.in_memory and not made.in_memory.voxel_count:
        warn(context.if_empty)
    return made


def _for_a_mesh(options: DistanceOptions, is_colored: bool = False) -> BuildOptions:
    plain = {} if is_colored else {"geometry_only": True, "texture": None}
    return options.only(_MeshOptions, **plain)


def _exact_field(source: Any, options: DistanceOptions, context: BuildContext) -> DistanceField:
    """The signs are those of a build by centres, so that the two agree in every voxel."""
    from taichi_svo.pipeline.exact import ExactSolid

    if job.open_voxels(context, options, source):
        raise OptionError("--exact needs triangles, and the input is voxels.")
    plain, budget = _for_a_mesh(options), context.budget
    mesh, grid = job.placed_mesh(context, plain, source, job.given_grid(context, plain))
    grid.require_cubes("A distance field")
    budget.require(f"A field of {' x '.join(map(str, grid.shape))}", 5 * math.prod(grid.shape))
    context.protect(mesh.files)
    context.progress("distance", 0.0)
    arch = quickest(options.arch, math.prod(grid.shape) / _EXACT_PER_SECOND)
    solid = ExactSolid(mesh, plain.only(TreeOptions, bounds=None), budget, arch, warns=False)
    values = solid.field(grid)
    if options.is_solid:
        with job.cluster_for(context, options) as cluster:
            centres = _voxels_of(
                replace(context, outputs=[]), replace(plain, rule="center"), source, cluster
            )
        for layer, inside in zip(values, dense_array(centres, (), budget, arch), strict=True):
            np.negative(layer, out=layer, where=inside)
    return _published(
        context, values, grid, options.arch, mesh.files, solid.device_name, exact=True
    )


def _voxels_of(
    context: BuildContext, options: BuildOptions, source: Any, cluster: "Cluster | None"
) -> VoxelSource:
    if job.is_composed(source, options):
        return SpooledTree.of(
            Composition(context, options, source, cluster).voxels(), context.budget
        )
    voxels = job.from_mesh(context, options, source, cluster).in_memory
    assert voxels is not None
    return voxels


def _published(
    context: BuildContext,
    values: Array,
    grid: Grid,
    arch: str,
    files: Sequence[Path],
    made_on: str,
    exact: bool = False,
) -> DistanceField:
    for output in context.outputs:
        table.dense_writer_for(output.path)(output, values, grid, exact)
    paths = [output.path for output in context.outputs]
    return DistanceField(
        values, grid, context.budget, arch, files, made_on, paths, context.facts, exact=exact
    )


def _dense_field(source: Any, options: DistanceOptions, context: BuildContext) -> DistanceField:
    from taichi_svo.distance import kernels, transform

    budget, arch = context.budget, options.arch
    if options.placement.size and not options.crop:
        transform.require_room(budget, [1 << depth_to_hold(options.placement.size)] * 3)
    if isinstance(source, Tree) and arch == "auto":
        arch = contents_of(source).arch
    plain, in_memory = _for_a_mesh(options), replace(context, outputs=[])
    if not job.is_composed(source, plain) and (found := job.open_voxels(context, options, source)):
        voxels = as_asked(found, options.only(BuildOptions, payload=False), budget)
    else:
        with job.cluster_for(context, options) as cluster:
            voxels = _voxels_of(in_memory, plain, source, cluster)
        context.normalized = in_memory.normalized
    context.protect(voxels.files)
    context.progress("distance", 0.0)
    # A grid that is a cube, and was not cropped, is filled up to a power of two.
    grid = voxels.layout.grid
    grid.require_cubes("A distance field")
    if len(set(grid.output_shape)) == 1 and not options.placement.crop and options.like is None:
        grid = Grid.filling(grid.cube, grid.depth)
    chosen = quickest(arch, math.prod(grid.shape) / VOXELS_PER_SECOND)
    with device_for(None if options.is_clustered else chosen, [kernels.__name__]) as device:
        values = transform.distances_of(device, voxels, budget, box=grid.shape)
    return _published(context, values, grid, arch, voxels.files, device.arch)


def load_distance_field(
    path: PathLike, *, arch: str = "auto", memory_limit: float = DEFAULT_MEMORY_LIMIT
) -> Field:
    """Read the .npz at ``path`` as the `DistanceField` or `SparseDistanceField` that it holds.

    ``arch`` and ``memory_limit`` are as for `load`.
    """
    file, budget = inputs.existing_file(path), Budget.from_megabytes(memory_limit)
    if holds_sparse_distances(file):
        kept = SpooledTree.of(SparseFieldReader(file, budget), budget)
        return SparseDistanceField(OpenVolume(kept, budget, check_arch(arch)))
    values, grid, exact = distances.read(file, budget)
    return DistanceField(values, grid, budget, check_arch(arch), [file.absolute()], exact=exact)


def holds_field(path: Path) -> bool:
    return distances.holds_distances(path) or holds_sparse_distances(path)
