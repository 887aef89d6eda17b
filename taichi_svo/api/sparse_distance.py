"""Sparse distance fields."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from taichi_svo.api.tree import Tree
from taichi_svo.core.arguments import PathLike, finite_numbers, ignore_progress
from taichi_svo.core.arrays import Array, triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import OptionError
from taichi_svo.core.job_options import FileOptions
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.stream import Band, Layout
from taichi_svo.distance import band as band_stage
from taichi_svo.distance.block_tree import BlockTree
from taichi_svo.distance.blocks import Blocks
from taichi_svo.distance.outputs import FieldOutputs, field_paths
from taichi_svo.distance.smooth import check_offset, smooth_mesh
from taichi_svo.formats import mesh_export, table
from taichi_svo.pipeline import forecast, inputs
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import device_for
from taichi_svo.storage.publish import publishing
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import SpooledTree
from taichi_svo.voxelize.binning import bin_mesh
from taichi_svo.voxelize.settings import VoxelizeSettings

if TYPE_CHECKING:
    import trimesh

    from taichi_svo.query.kernels.embedded import DeviceSparseDistanceField

_WIDEST_BAND = 256


class SparseDistanceField:
    """The exact distance to a mesh's triangles, at each voxel centre within a band around them.

    Get one from `distance_field` with ``band``, or from `load_distance_field`. Distances are in
    world units. It may be read from several threads, and is pickled whole.

    Attributes:
        band: how far it reaches from the surface, in voxels.
        signed: whether distances are negative inside.
        origin, voxel_size, shape, grid_size: as for `Tree`. The grid is padded to hold the band.

    >>> import trimesh
    >>> field = taichi_svo.distance_field(trimesh.creation.box(), 10, band=2, solid=True)
    >>> field.sample([[0.6, 0, 0], [0.4, 0, 0], [0, 0, 0]]).round(3).astype(str).tolist()
    ['0.1', '-0.1', '-0.2']
    """

    def __init__(self, source: SpooledTree, budget: Budget, arch: str) -> None:
        self._source, self._budget, self._arch = source, budget, arch
        grid, band = source.layout.grid, source.layout.band
        assert band is not None
        self.band, self.signed = band.width, band.is_signed
        self.origin, self.voxel_size = grid.origin, grid.voxel_size
        self.shape, self.grid_size = grid.shape, grid.size

    def __repr__(self) -> str:
        kind, shape = "signed" if self.signed else "unsigned", " x ".join(map(str, self.shape))
        return (
            f"<taichi_svo.SparseDistanceField: {self.voxel_count:,} voxels in a grid of {shape}, "
            f"{kind}, with a band of {self.band:g}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_blocks"}

    @property
    def voxel_count(self) -> int:
        """The number of voxels in the band."""
        return self._summary[0]

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest of the `values`; zeros if there are none."""
        return self._summary[1:]

    def coords(self) -> Array:
        """(n, 3) int32 grid coordinates of the band's voxels, in Morton order."""
        self._budget.require("This array", 12 * self.voxel_count)
        found = (chunk.coords()[np.isfinite(chunk.channels[DISTANCE])] for chunk in self._chunks())
        return np.concatenate([np.empty((0, 3), np.int32), *found])

    def values(self) -> Array:
        """(n,) float32 distances at the centres of those voxels."""
        self._budget.require("This array", 4 * self.voxel_count)
        return np.concatenate([DISTANCE.filled(0), *self._band_values()])

    def to_world(self, points: ArrayLike) -> Array:
        """(..., 3) ``points`` of the grid in float64 world coordinates. Add 0.5 for a centre."""
        return self._source.layout.grid.to_world(
            triples("The query", "points", points, any_rank=True)
        )

    def sample(self, points: ArrayLike) -> Array:
        """(...) float32 distances at (..., 3) world points, interpolated trilinearly.

        Beyond the band they are its width in world units, or minus that inside.
        """
        places = triples("The query", "points", points, any_rank=True)
        return self._blocks.sample(places.reshape(-1, 3)).reshape(places.shape[:-1])

    def to_trimesh(self, offset: float = 0) -> "trimesh.Trimesh":
        """The smooth, watertight surface where the distance is ``offset``, in world coordinates.

        The band must reach one voxel beyond the offset. An unsigned field needs one above zero.
        """
        level = check_offset(self._source.layout, offset)
        size = mesh_export.BYTES_PER_TRIANGLE[".glb"]
        mesh = smooth_mesh("to_trimesh", self._blocks, level, self._budget, size)
        mesh.vertices = self._source.layout.grid.to_world(mesh.vertices)
        return mesh

    def to_device(self) -> "DeviceSparseDistanceField":
        """A copy in Taichi fields, whose look-ups and ``gradient`` your kernels can call."""
        from taichi_svo.query.kernels import embedded

        tree = BlockTree.of(self._blocks, self._budget)
        with device_for(self._arch, [embedded.__name__], needs_taichi=True) as device:
            device.check_length(tree.values.size, tree.values.dtype)
            return embedded.DeviceSparseDistanceField(
                device, self._blocks.grid, self._blocks.limit, *tree
            )

    def save(self, path: PathLike | Iterable[PathLike], *, offset: float = 0) -> None:
        """Write one ``path`` or several, all or nothing.

        An .npz or a .vdb gets the field, and a .glb, .obj, .ply or .stl its surface at ``offset``.
        """
        paths = field_paths(path)
        with publishing(paths) as outputs:
            context = BuildContext(outputs, self._budget.beside(paths), self._arch, ignore_progress)
            context.protect(self._source.files)
            files = FieldOutputs(context, self._source.layout, offset)
            files.write(self._chunks(), self._source, are_kept=True)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._source, self._budget)

    @cached_property
    def _summary(self) -> tuple[int, float, float]:
        found = [(len(v), float(v.min()), float(v.max())) for v in self._band_values() if len(v)]
        counts, lows, highs = zip(*(found or [(0, 0.0, 0.0)]), strict=True)
        return sum(counts), min(lows), max(highs)

    def _chunks(self) -> Iterator[Chunk]:
        return (stored.load() for stored in self._source.stored)

    def _band_values(self) -> Iterator[Array]:
        listed = (stored.channels[DISTANCE].load() for stored in self._source.stored)
        return (v if v.min(initial=0) > -np.inf else v.compress(v > -np.inf) for v in listed)


def measure_band(
    source: Any,
    options: TreeOptions,
    files_given: FileOptions,
    width: float,
    offset: float,
    context: BuildContext,
) -> SparseDistanceField:
    """`distance_field` with a band."""
    (width,) = finite_numbers("The band", [width], 1)
    budget = context.budget
    progress = context.progress
    if not 1 <= width <= _WIDEST_BAND:
        raise OptionError(f"The band must be from 1 to {_WIDEST_BAND} voxels, not {width:g}.")
    path = inputs.input_path(source)
    if isinstance(source, Tree) or (path and table.holds_voxels(path)):
        raise OptionError("A band measures to a mesh's triangles, and the input is voxels.")
    progress("read", 0.0)
    mesh = inputs.open_mesh(source, budget, files_given)
    context.protect(mesh.files)
    settings = VoxelizeSettings.for_mesh(mesh, options)
    grid = settings.layout.grid.padded(math.ceil(width) + 1)
    settings = replace(
        settings, layout=Layout(grid, (DISTANCE,), band=Band(width, options.is_solid))
    )
    files = FieldOutputs(context, settings.layout, offset)
    kept = SpooledTree(settings.layout, budget, mesh.files)
    modules = [*settings.binning_modules, *settings.kernel_modules, *band_stage.KERNEL_MODULES]
    forecast.load_modules(context.arch, modules, grid.size, mesh.triangle_count)
    with device_for(context.arch, modules) as device:
        binned = bin_mesh(device, mesh, settings, budget, Spool(budget.times(2)), progress)
        del mesh
        voxelizer = band_stage.BandVoxelizer(device, settings, budget, binned.columns)
        files.write(voxelizer.chunks(binned.cells, progress), kept)
    return SparseDistanceField(kept, budget, context.arch)
