"""The two kinds of distance field."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from taichi_svo.api.volume import Volume, query_points
from taichi_svo.core.arguments import PathLike, finite_numbers
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.finish import Finish
from taichi_svo.core.grid import Grid
from taichi_svo.core.stream import Layout
from taichi_svo.core.threshold import Threshold
from taichi_svo.distance.wide_leaves import DenseLeaves, LeafTree, WideLeaves
from taichi_svo.formats import table
from taichi_svo.formats.voxels.arrays import DenseVoxels
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.outputs import output_paths
from taichi_svo.query.open_volume import OpenVolume
from taichi_svo.storage.publish import publishing
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in

if TYPE_CHECKING:
    import trimesh

    from taichi_svo.meshing.guide import Originals
    from taichi_svo.query.kernels.embedded import DeviceDistanceField, DeviceSparseDistanceField


class _Field(Volume):
    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest distance; zeros if there are none."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Return its properties as plain values, under the names that ``--json`` gives them."""
        low, high = self.extremes
        return super().describe() | {"min_distance": low, "max_distance": high}

    def sample(self, points: ArrayLike) -> Array:
        """Return (...) float32 distances at (..., 3) world ``points``, interpolated trilinearly.

        Beyond a band they are its width in world units, or minus that inside. Beyond the grid of
        a dense field they are a lower bound.
        """
        places = query_points("points", points)
        return self._leaves().sample(places.reshape(-1, 3)).reshape(places.shape[:-1])

    def _leaves(self) -> WideLeaves:
        return self._open.band_leaves


class DistanceField(_Field):
    """Exact distances from each voxel's centre to the nearest centre of a surface voxel.

    A surface voxel is set, and has an empty face neighbour or lies on the grid's side. Get a field
    from `distance_field` or `load_distance_field`.

    Attributes:
        distances: float32 of its `shape` in world units, indexed [x, y, z]: positive at empty
            voxels, zero on the surface and negative inside.

    >>> field = taichi_svo.distance_field(taichi_svo.from_coords([[0, 0, 0]], grid_size=8))
    >>> float(field.distances[3, 4, 0])
    5.0
    """

    def __init__(
        self,
        distances: Array,
        grid: Grid,
        budget: Budget,
        arch: str,
        files: Sequence[Path],
        *made: Any,
        exact: bool = False,
    ) -> None:
        voxels = DenseVoxels.of("The field", distances, budget, files)
        # An exact field without a sign has no inside, so the voxels nearest the surface are set.
        self._level = grid.voxel_size / 2 if exact and distances.min() >= 0 else 0
        voxels.layout, voxels.threshold = Layout(grid), Threshold("<=", self._level)
        super().__init__(OpenVolume(voxels, budget, arch), *made)
        self.distances, self.exact = distances, exact

    def __repr__(self) -> str:
        grid = self.shape[0] if len(set(self.shape)) == 1 else " x ".join(map(str, self.shape))
        voxels = f"around {self.voxel_count:,} voxels"
        return f"<taichi_svo.DistanceField: {voxels}, in a grid of {grid}>"

    @property
    def voxel_count(self) -> int:
        """The number of voxels that are set, whose distances are zero or less."""
        return sum(int(np.count_nonzero(layer <= self._level)) for layer in self.distances)

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest of the `distances`."""
        return float(self.distances.min()), float(self.distances.max())

    def to_trimesh(self, offset: float = 0) -> "trimesh.Trimesh":
        """Return the watertight surface that lies ``offset`` outside the voxels or the mesh."""
        from taichi_svo.distance import kernels, transform
        from taichi_svo.meshing import extract, tiles, writer

        (offset,) = finite_numbers("The offset", [offset], 1)
        # It is measured again with a margin, so that the surface closes beyond the grid's sides.
        margin, tree = math.ceil(max(offset, 0) / self.voxel_size) + 2, self._open
        with device_for(tree.arch, [kernels.__name__, *extract.KERNEL_MODULES]) as device:
            if self.exact:  # Beyond the grid, the distances are taken to grow straight outward.
                wider = self.distances
                for _ in range(margin):
                    inner, wider = wider, np.pad(wider, 1, "edge") + np.float32(self.voxel_size)
                    wider[1:-1, 1:-1, 1:-1] = inner
            else:
                wider = transform.distances_of(device, tree.source, tree.budget, margin, self.shape)
                offset += self.voxel_size / 2
            grid = self._grid.padded(margin)
            extractor = extract.Extractor(device, tiles.DenseTiles(wider, grid), None, tree.budget)
            pieces = extractor.pieces(offset, None, keeps_thin=False)
            return writer.gathered("to_trimesh", pieces, grid, Finish(), tree.budget).as_trimesh(
                grid
            )

    def to_device(self) -> "DeviceDistanceField":
        """Return a copy in a Taichi field, whose look-ups your kernels can call."""
        from taichi_svo.query.kernels import embedded

        with device_for(self._open.arch, [embedded.__name__], needs_taichi=True) as device:
            device.check_length(self.distances.size, self.distances.dtype)
            return embedded.DeviceDistanceField(device, self._grid, self.distances)

    def save(self, path: PathLike) -> None:
        """Write an .npz, an .npy or a volume image to ``path``."""
        with publishing(output_paths([path], role="dense field")) as (output,):
            output.protect(self._open.source.files)
            table.dense_writer_for(output.path)(output, self.distances, self._grid, self.exact)

    def _leaves(self) -> WideLeaves:
        return DenseLeaves(self.distances, self._grid)


class SparseDistanceField(_Field):
    """The exact distance to a mesh's triangles, at each voxel centre within a band around them.

    Get one from `distance_field` with ``band``, or from `load_distance_field`. Distances are in
    world units, and the grid is padded to hold the band. It may be read from several threads, and
    is pickled whole.

    Attributes:
        band: how far it reaches from the surface, in voxels.
        signed: whether distances are negative inside.

    >>> import trimesh
    >>> field = taichi_svo.distance_field(trimesh.creation.box(), 10, band=2, solid=True)
    >>> field.sample([[0.6, 0, 0], [0.4, 0, 0], [0, 0, 0]]).round(3).astype(str).tolist()
    ['0.1', '-0.1', '-0.2']
    """

    def __init__(
        self, contents: OpenVolume, *made: Any, originals: "Originals | None" = None
    ) -> None:
        super().__init__(contents, *made)
        self._originals = originals
        assert contents.layout.band is not None
        self.band, self.signed = contents.layout.band.width, contents.layout.band.is_signed

    def __repr__(self) -> str:
        kind, shape = "signed" if self.signed else "unsigned", " x ".join(map(str, self.shape))
        return (
            f"<taichi_svo.SparseDistanceField: {self.voxel_count:,} voxels in a grid of {shape}, "
            f"{kind}, with a band of {self.band:g}>"
        )

    @property
    def voxel_count(self) -> int:
        """The number of voxels in the band."""
        return self._summary[0]

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest of the `values`; zeros if there are none."""
        return self._summary[1:]

    def describe(self) -> dict[str, Any]:
        """Return its properties as plain values, under the names that ``--json`` gives them."""
        return super().describe() | {"band": self.band, "signed": self.signed}

    def coords(self) -> Array:
        """Return (n, 3) int32 grid coordinates of the band's voxels, in Morton order."""
        self._open.budget.require("This array", 12 * self.voxel_count)
        found = (chunk.coords()[np.isfinite(chunk.channels[DISTANCE])] for chunk in self._chunks())
        return np.concatenate([np.empty((0, 3), np.int32), *found])

    def values(self) -> Array:
        """Return (n,) float32 distances at the centres of those voxels."""
        self._open.budget.require("This array", 4 * self.voxel_count)
        return np.concatenate([DISTANCE.filled(0), *self._band_values()])

    def to_trimesh(
        self, offset: float = 0, *, hollow: float | None = None, simplify: float | None = None
    ) -> "trimesh.Trimesh":
        """Return the smooth, watertight surface where the distance is ``offset``, in the world.

        The band must reach one voxel beyond the offset, and beyond a wall of the thickness
        ``hollow``. An unsigned field needs an offset above zero. ``simplify`` is as for
        `distance_field`. A field that was loaded gives neither sharp edges nor colours.
        """
        from taichi_svo.meshing import extract, tiles, writer

        finish, budget = Finish(offset=offset, hollow=hollow, simplify=simplify), self._open.budget
        writer.check_finish(self._open.layout, finish)
        band = StoredVoxels(self._grid, list(stored_in(Spool(budget.times(4)), self._chunks())))
        with device_for(self._open.arch, writer.KERNEL_MODULES) as device:
            extractor = extract.Extractor(device, tiles.BandTiles(band), self._originals, budget)
            mesh = writer.gathered(
                "to_trimesh", extractor.pieces(offset, hollow), self._grid, finish, budget
            )
        return mesh.as_trimesh(self._grid)

    def to_device(self) -> "DeviceSparseDistanceField":
        """Return a copy in Taichi fields, whose look-ups and ``gradient`` your kernels can call."""
        from taichi_svo.query.kernels import embedded

        leaves = self._open.band_leaves
        tree = LeafTree.of(leaves, self._open.budget)
        with device_for(self._open.arch, [embedded.__name__], needs_taichi=True) as device:
            device.check_length(tree.values.size, tree.values.dtype)
            return embedded.DeviceSparseDistanceField(device, self._grid, leaves.limit, *tree)

    def save(
        self,
        path: PathLike | Iterable[PathLike],
        *,
        offset: float = 0,
        hollow: float | None = None,
        simplify: float | None = None,
        up: str | None = None,
    ) -> None:
        """Write one ``path`` or several, all or nothing.

        An .npz or a .vdb gets the field, and a .glb, .obj, .ply or .stl its surface at ``offset``.
        ``hollow``, ``simplify`` and ``up`` are as for `distance_field`.
        """
        paths = output_paths(path, role="sparse field")
        finish = Finish(offset=offset, hollow=hollow, simplify=simplify, up=up)
        self._write(paths, None, finish=finish, originals=self._originals)

    @cached_property
    def _summary(self) -> tuple[int, float, float]:
        found = [(len(v), float(v.min()), float(v.max())) for v in self._band_values() if len(v)]
        counts, lows, highs = zip(*(found or [(0, 0.0, 0.0)]), strict=True)
        return sum(counts), min(lows), max(highs)

    def _chunks(self) -> Iterator[Chunk]:
        return self._open.source.chunks(self._open.budget.chunk_voxels(payload=False))

    def _band_values(self) -> Iterator[Array]:
        listed = (chunk.channels[DISTANCE] for chunk in self._chunks())
        return (v if v.min(initial=0) > -np.inf else v.compress(v > -np.inf) for v in listed)
