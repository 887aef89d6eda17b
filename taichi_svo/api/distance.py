"""Distance fields."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from taichi_svo.api.build import build
from taichi_svo.api.tree import Tree
from taichi_svo.core.arguments import (
    DEFAULT_MEMORY_LIMIT,
    PathLike,
    as_path,
    check_arch,
    checked_progress,
)
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import Cube, Grid, depth_of, depth_to_hold
from taichi_svo.core.options import (
    Arch,
    Bounds,
    MemoryLimit,
    OnProgress,
    Solid,
    TreeOptions,
    VoxelSize,
)
from taichi_svo.formats import distances as npz
from taichi_svo.formats import table
from taichi_svo.pipeline import inputs
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.sources import as_asked
from taichi_svo.storage.publish import publishing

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

    def save(self, path: PathLike) -> None:
        """Write an .npz."""
        with publishing([_field_path(path)]) as (output,):
            output.protect(self._files)
            npz.write(output, self.distances, self._grid.cube)

    def to_device(self) -> "DeviceDistanceField":
        """A copy in a Taichi field, whose ``trilinear`` and ``tetrahedral`` kernels can call."""
        from taichi_svo.query.kernels import embedded

        with device_for(self._arch, [embedded.__name__], needs_taichi=True) as device:
            device.check_length(self.distances.size, self.distances.dtype)
            return embedded.DeviceDistanceField(device, self._grid, self.distances)


def distance_field(
    source: Any,
    grid_size: int | None = None,
    output: PathLike | None = None,
    *,
    solid: Solid = False,
    voxel_size: VoxelSize = None,
    bounds: Bounds = None,
    arch: Arch = "auto",
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    progress: OnProgress = None,
) -> DistanceField:
    """The distance field of a `Tree`, or of anything that `build` takes, with its keywords.

    ``grid_size`` defaults to 256 for a mesh and to the source's own for voxels. A field takes 4.5
    bytes a cell, and is refused beyond the memory limit. ``output`` is an .npz to write.
    """
    from taichi_svo.distance import kernels
    from taichi_svo.distance.transform import distances_of, require_room

    budget, report = Budget.from_megabytes(memory_limit), checked_progress(progress)
    options = TreeOptions(
        grid_size, voxel_size=voxel_size, bounds=bounds, solid=solid, payload=False
    )
    paths, named = [] if output is None else [_field_path(output)], inputs.input_path(source)
    if options.placement.size:
        require_room(budget, 1 << depth_to_hold(options.placement.size))
    with publishing(paths) as outputs:
        if isinstance(source, Tree):
            voxels = as_asked(source._open.source, options, budget)
            arch = source._open.arch if arch == "auto" else arch
        elif named is not None and table.holds_voxels(named):
            voxels = as_asked(table.read_voxels(named, budget), options, budget)
        else:
            size = grid_size or (_MESH_GRID_SIZE if voxel_size is None else None)
            keywords = replace(options, grid_size=size).keywords()
            tree = build(source, **keywords, arch=arch, memory_limit=memory_limit, progress=report)
            voxels = tree._open.source
        report("distance", 0.0)
        with device_for(arch, [kernels.__name__]) as device:
            distances = distances_of(device, voxels, budget)
        for staged in outputs:
            staged.protect(voxels.files)
            npz.write(staged, distances, voxels.layout.grid.cube)
    return DistanceField(distances, voxels.layout.grid.cube, budget, arch, voxels.files)


def _field_path(name: PathLike) -> Path:
    if as_path("The output", name).suffix.lower() != npz.SUFFIX:
        raise OptionError(f"{name}: a distance field is saved as {npz.SUFFIX}.")
    return Path(name)


def load_distance_field(
    path: PathLike, *, arch: Arch = "auto", memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT
) -> DistanceField:
    """Read what `DistanceField.save` wrote."""
    file, budget = inputs.existing_file(path), Budget.from_megabytes(memory_limit)
    return DistanceField(*npz.read(file, budget), budget, check_arch(arch), [file.absolute()])
