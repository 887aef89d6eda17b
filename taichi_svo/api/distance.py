"""Distance fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from taichi_svo.api.build import build
from taichi_svo.api.sparse_distance import SparseDistanceField, measure_band
from taichi_svo.api.tree import Tree
from taichi_svo.core.arguments import (
    DEFAULT_MEMORY_LIMIT,
    PathLike,
    as_path,
    check_arch,
    checked_progress,
)
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import MEGABYTE, Budget
from taichi_svo.core.declare import Option, takes_options
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import Cube, Grid, depth_of, depth_to_hold
from taichi_svo.core.job_options import JobOptions, VoxelFileOptions
from taichi_svo.core.options import ShapeOptions, TreeOptions
from taichi_svo.distance.outputs import field_paths
from taichi_svo.formats import distances as npz
from taichi_svo.formats import table
from taichi_svo.formats.sparse_distances import SparseFieldReader, holds_sparse_distances
from taichi_svo.pipeline import inputs
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import device_for, with_fallback
from taichi_svo.pipeline.outputs import distinct_paths
from taichi_svo.pipeline.sources import as_asked
from taichi_svo.storage.publish import publishing
from taichi_svo.storage.spooled_tree import SpooledTree

if TYPE_CHECKING:
    from taichi_svo.query.kernels.embedded import DeviceDistanceField

_MESH_GRID_SIZE = 256


class DistanceField:
    """Exact distances from each voxel's centre to the nearest centre of a surface voxel.

    A surface voxel is set, and has an empty face neighbour or lies on the grid's side. Get a field
    from `distance_field` or `load_distance_field`.

    Attributes:
        distances: (N, N, N) float32 in world units, indexed [x, y, z]: positive at empty voxels,
            zero on the surface and negative inside.
        origin, side, grid_size, voxel_size: as for `Tree`.

    >>> field = taichi_svo.distance_field(taichi_svo.from_coords([[0, 0, 0]], grid_size=8))
    >>> float(field.distances[3, 4, 0])
    5.0
    """

    def __init__(
        self, distances: Array, cube: Cube, budget: Budget, arch: str, files: Sequence[Path]
    ) -> None:
        self._grid = Grid.filling(cube, depth_of(len(distances)))
        self._budget, self._arch, self._files = budget, arch, files
        self.distances = distances
        self.origin, self.side = cube.origin, cube.side
        self.grid_size, self.voxel_size = self._grid.size, self._grid.voxel_size

    def __repr__(self) -> str:
        inside = np.count_nonzero(self.distances <= 0)
        return (
            f"<taichi_svo.DistanceField: around {inside:,} voxels, in a grid of {self.grid_size}>"
        )

    def save(self, path: PathLike) -> None:
        """Write an .npz to ``path``."""
        with publishing([_field_path(path)]) as (output,):
            output.protect(self._files)
            npz.write(output, self.distances, self._grid.cube)

    def to_device(self) -> "DeviceDistanceField":
        """A copy in a Taichi field, whose ``trilinear`` and ``tetrahedral`` kernels can call."""
        from taichi_svo.query.kernels import embedded

        with device_for(self._arch, [embedded.__name__], needs_taichi=True) as device:
            device.check_length(self.distances.size, self.distances.dtype)
            return embedded.DeviceDistanceField(device, self._grid, self.distances)


@dataclass(frozen=True, kw_only=True)
class DistanceOptions(JobOptions, ShapeOptions):
    band: Annotated[
        float | None,
        Option("Store exact distances to the triangles, within W voxels of them.", metavar="W"),
    ] = None
    offset: Annotated[
        float, Option("Where a smooth mesh lies: this world length outside the model.", metavar="R")
    ] = 0.0


@takes_options(DistanceOptions)
def distance_field(source: Any, options: DistanceOptions) -> Any:
    """Measure distances: to a mesh's triangles with a ``band``, and otherwise to voxels.

    Args:
        source: anything that `build` takes. With a band it must be a mesh. The .npz of a sparse
            field is written to the outputs as it is.
        {options}

    Returns:
        A `SparseDistanceField` with a band. Otherwise a `DistanceField`, which takes 4.5 bytes a
        cell, and is refused beyond the memory limit.
    """
    return with_fallback(_distance_field, source, options)


def _distance_field(source: Any, given: DistanceOptions) -> Any:
    budget, report, arch = given.budget, checked_progress(given.progress), given.arch
    options, band, offset = given.only(TreeOptions, payload=False), given.band, given.offset
    output = given.output
    if (named := inputs.input_path(source)) and holds_sparse_distances(named):
        if band is not None or given.only(ShapeOptions).given:
            raise OptionError(f"{named}: is measured already. Give only outputs and an offset.")
        field = _sparse_field(named, budget, arch)
        field.save(field_paths(output), offset=offset)
        return field
    if band is None and offset:
        raise OptionError("An offset applies to a smooth mesh, which needs --band.")
    paths = (
        [_field_path(path) for path in distinct_paths(output)]
        if band is None
        else field_paths(output)
    )
    with publishing(paths) as outputs:
        context = BuildContext(outputs, budget.beside(paths), check_arch(arch), report)
        if band is None:
            return _dense_field(source, options, given, context)
        return measure_band(source, _for_a_mesh(options), given, band, offset, context)


def _for_a_mesh(options: TreeOptions) -> TreeOptions:
    has_size = options.grid_size is not None or options.voxel_size is not None
    return options if has_size else replace(options, grid_size=_MESH_GRID_SIZE)


def _dense_field(
    source: Any, options: TreeOptions, given: JobOptions, context: BuildContext
) -> DistanceField:
    from taichi_svo.distance import kernels
    from taichi_svo.distance.transform import distances_of, require_room

    budget, arch, named = context.budget, context.arch, inputs.input_path(source)
    if options.placement.size:
        require_room(budget, 1 << depth_to_hold(options.placement.size))
    if isinstance(source, Tree):
        voxels = as_asked(source._open.source, options, budget)
        arch = source._open.arch if arch == "auto" else arch
    elif named is not None and table.holds_voxels(named):
        voxels = as_asked(inputs.open_voxels(named, budget, given), options, budget)
    else:
        limits = {"memory_limit": budget.total / MEGABYTE, "temp_dir": budget.temp_dir}
        keywords: dict[str, Any] = (
            _for_a_mesh(options).given | given.only(VoxelFileOptions).given | limits
        )
        voxels = build(source, **keywords, arch=arch, progress=context.progress)._open.source
    context.protect(voxels.files)
    context.progress("distance", 0.0)
    with device_for(arch, [kernels.__name__]) as device:
        distances = distances_of(device, voxels, budget)
    for staged in context.outputs:
        npz.write(staged, distances, voxels.layout.grid.cube)
    return DistanceField(distances, voxels.layout.grid.cube, budget, arch, voxels.files)


def _field_path(name: PathLike) -> Path:
    if as_path("The output", name).suffix.lower() != npz.SUFFIX:
        raise OptionError(
            f"{name}: a dense field is saved as {npz.SUFFIX}. Other formats need --band."
        )
    return Path(name)


def _sparse_field(file: Path, budget: Budget, arch: str) -> SparseDistanceField:
    kept = SpooledTree.of(SparseFieldReader(file, budget), budget)
    return SparseDistanceField(kept, budget, check_arch(arch))


def load_distance_field(
    path: PathLike, *, arch: str = "auto", memory_limit: float = DEFAULT_MEMORY_LIMIT
) -> Any:
    """Read the .npz at ``path`` as the `DistanceField` or `SparseDistanceField` that it holds.

    ``arch`` and ``memory_limit`` are as for `load`.
    """
    file, budget = inputs.existing_file(path), Budget.from_megabytes(memory_limit)
    if holds_sparse_distances(file):
        return _sparse_field(file, budget, arch)
    return DistanceField(*npz.read(file, budget), budget, check_arch(arch), [file.absolute()])
