"""The tree that `build` and `load` return."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from taichi_svo.arrays import Array
from taichi_svo.budget import Budget
from taichi_svo.chunks import Chunk, TreeSource, VoxelSource
from taichi_svo.errors import InputError, OptionError
from taichi_svo.options import PathLike, Progress, checked_progress
from taichi_svo.pipeline import local
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.kept import KeptTree
from taichi_svo.pipeline.outputs import output_paths
from taichi_svo.pipeline.views import at_depth
from taichi_svo.query.hits import Hits
from taichi_svo.storage.publish import publishing

if TYPE_CHECKING:
    import trimesh

    from taichi_svo.backend.device import Device
    from taichi_svo.kernels.embedded import DeviceTree
    from taichi_svo.query.batched import Queries
    from taichi_svo.query.index import TreeIndex


class Tree:
    """A set of voxels in a cube, on disk or in memory. Get one from `build`, `load` or `from_*`.

    Arrays of voxels are in Morton order. Level L is the grid that is ``2**L`` wide, in which a cell
    is set if any voxel in it is; ``level=None`` is the voxels themselves.

    >>> tree = taichi_svo.from_coords([[0, 0, 0], [3, 1, 2]], grid_size=4)
    >>> tree.voxel_count, tree.coords(level=1).tolist()
    (2, [[0, 0, 0], [1, 0, 1]])
    """

    def __init__(
        self,
        source: TreeSource,
        budget: Budget,
        arch: str,
        built_on: str | None = None,
        outputs: Sequence[Path] = (),
        has_triangle_ids: bool = False,
    ) -> None:
        self._opened, self._layout, self._budget = source, source.layout, budget
        self._arch, self._built_on, self._has_triangle_ids = arch, built_on, has_triangle_ids
        self._outputs = tuple(outputs)
        self._lazy_files = () if isinstance(source, KeptTree) else source.files
        self._stamps = _stamps(self._lazy_files)
        self._index: TreeIndex | None = None
        self._queries: Queries | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_index": None, "_queries": None}  # which belong to this process

    def __repr__(self) -> str:
        return f"<taichi_svo.Tree: grid {self.grid_size}, {self.node_count:,} nodes>"

    @property
    def grid_size(self) -> int:
        return self._layout.grid_size

    @property
    def voxel_count(self) -> int:
        return self._opened.voxel_count

    @property
    def node_count(self) -> int:
        """The nodes of the DAG if the tree was opened from an .svdag, else of the octree."""
        return self._opened.node_count

    @property
    def origin(self) -> tuple[float, float, float]:
        """The low corner of the cube, in world coordinates."""
        return self._layout.cube.origin

    @property
    def side(self) -> float:
        return self._layout.cube.side

    @property
    def voxel_size(self) -> float:
        return self._layout.voxel_size

    @property
    def has_payload(self) -> bool:
        """Whether the voxels have colours and normals."""
        return self._layout.payload

    @property
    def arch(self) -> str | None:
        """The back end that built the tree; None if it was loaded."""
        return self._built_on

    @property
    def outputs(self) -> tuple[Path, ...]:
        """The main files that `build` wrote."""
        return self._outputs

    def coords(self, level: int | None = None) -> Array:
        """(n, 3) int32 grid coordinates."""
        return self._gather(np.int32, (chunk.coords() for chunk in self._chunks(level, False)))

    def colors(self, level: int | None = None) -> Array:
        """(n, 3) float32 RGB in [0, 1]; white without a payload. A cell has its voxels' mean."""
        return self._payload_columns(level, slice(0, 3), 1.0)

    def normals(self, level: int | None = None) -> Array:
        """(n, 3) float32 unit normals; zero without a payload and inside a solid."""
        return self._payload_columns(level, slice(3, 6), 0.0)

    def triangle_ids(self) -> Array:
        """(n,) int64: the lowest-numbered triangle that sets each voxel; -1 inside a solid."""
        if not (self._has_triangle_ids and isinstance(self._opened, KeptTree)):
            raise OptionError("This tree has no triangle ids. Build it with triangle_ids=True.")
        return self._opened.triangle_ids()

    def to_world(self, points: ArrayLike) -> Array:
        """(..., 3) grid coordinates as float64 world coordinates. Add 0.5 for a voxel's centre.

        >>> tree = taichi_svo.from_coords([[1, 0, 0]], origin=(10, 0, 0), voxel_size=2)
        >>> tree.to_world(tree.coords() + 0.5).tolist()
        [[13.0, 1.0, 1.0]]
        """
        return self._layout.to_world(_triples("points", points))

    def to_grid(self, points: ArrayLike) -> Array:
        """The inverse of `to_world`. The floor of the result is the voxel that holds the point."""
        return self._layout.to_grid(_triples("points", points))

    def contains(self, coords: ArrayLike) -> Array:
        """(...) bool: whether each of (..., 3) whole grid coordinates is a set voxel.

        >>> tree = taichi_svo.from_coords([[1, 2, 3]])
        >>> tree.contains([[1, 2, 3], [3, 2, 1], [-1, 0, 9]]).tolist()
        [True, False, False]
        """
        voxels = _triples("coordinates", coords)
        if voxels.dtype.kind == "f" and (voxels % 1).any():
            raise InputError("Voxel coordinates must be whole. Use np.floor(tree.to_grid(points)).")
        with self._querying() as queries:
            return queries.contains(voxels.reshape(-1, 3)).reshape(voxels.shape[:-1])

    def raycast(
        self, origins: ArrayLike, directions: ArrayLike, *, max_distance: float = math.inf
    ) -> Hits:
        """The first voxel on each ray.

        Args:
            origins: (n, 3) world coordinates, or (3,) for all rays.
            directions: (n, 3) or (3,), of any length but zero.

        >>> tree = taichi_svo.from_coords([[2, 0, 0]])
        >>> hits = tree.raycast([-1, 0.5, 0.5], [[1, 0, 0], [0, 1, 0]])
        >>> hits.distance.tolist(), hits.voxel[0].tolist(), hits.normal[0].tolist()
        ([3.0, inf], [2, 0, 0], [-1.0, 0.0, 0.0])
        """
        pair = _triples("origins", origins), _triples("directions", directions)
        try:
            starts, headings = (a.reshape(-1, 3) for a in np.broadcast_arrays(*pair))
        except ValueError:
            raise InputError("There must be as many origins as directions, or one.") from None
        longest = np.abs(headings.astype(np.float64)).max(axis=1, keepdims=True, initial=0)
        if not longest.all():
            raise InputError("A ray's direction is zero.")
        headings = headings / longest
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
        with self._querying() as queries:
            return queries.raycast(starts, headings, max_distance)

    def to_dense(self, level: int | None = None) -> Array:
        """(N, N, N) bool, indexed [x, y, z]. Refused beyond the memory limit."""
        size = 1 << self._depth_at(level)
        self._budget.require(f"A dense grid of {size}^3", size**3)
        dense = np.zeros((size,) * 3, bool)
        for chunk in self._chunks(level, False):
            dense[tuple(chunk.coords().T)] = True
        return dense

    def to_trimesh(self, level: int | None = None) -> "trimesh.Trimesh":
        """The exposed faces of the voxels in world coordinates, coloured if there is a payload."""
        from taichi_svo.formats.voxels.faces import world_mesh

        layout = at_depth(self._source, self._depth_at(level)).layout
        return world_mesh(layout, self._budget, self._chunks(level, True))

    def to_device(self) -> "DeviceTree":
        """A copy in Taichi fields, whose ``contains`` and ``raycast`` your kernels can call."""
        from taichi_svo.kernels.embedded import DeviceTree

        with device_for(self._arch) as device:
            index, depth = self._whole_index(device, appearances=True), self._layout.depth
            arrays = index.words(depth), index.ranks(depth), index.appearances(depth)
            for array in arrays:
                device.check_length(len(array), array.dtype)
            return DeviceTree(self._layout, *arrays)

    def save(
        self, path: PathLike | Iterable[PathLike], *, progress: Progress | None = None
    ) -> None:
        """Write one file or several, all or nothing. The extension picks the format."""
        paths, source = output_paths(path), self._source
        with publishing(paths) as outputs:
            run = local.Run(
                outputs, self._budget.beside(paths), self._arch, checked_progress(progress)
            )
            run.protect(source.files)
            local.transcode(run, source, None, self.voxel_count)

    @property
    def _source(self) -> VoxelSource:
        if _stamps(self._lazy_files) != self._stamps:
            raise InputError(
                f"{self._opened.files[0]}: changed since it was opened. Load it again."
            )
        return self._opened

    def _depth_at(self, level: int | None) -> int:
        depth = self._layout.depth
        if level is not None and level not in range(1, depth + 1):
            raise OptionError(f"The level must be from 1 to {depth}, not {level!r}.")
        return depth if level is None else int(level)

    def _chunks(self, level: int | None, payload: bool) -> Iterator[Chunk]:
        view = at_depth(self._source, self._depth_at(level), payload)
        return view.chunks(self._budget.chunk_voxels(payload=True))

    def _payload_columns(self, level: int | None, columns: slice, default: float) -> Array:
        return self._gather(
            np.float32,
            (
                np.full((c.voxel_count, 3), default, np.float32)
                if c.payload is None
                else c.payload[:, columns].copy()
                for c in self._chunks(level, True)
            ),
        )

    def _gather(self, dtype: type, pieces: Iterable[Array]) -> Array:
        arrays: list[Array] = [np.empty((0, 3), dtype)]
        size = 0
        for piece in pieces:
            arrays.append(piece)
            size += piece.nbytes
            self._budget.require("Even the first part of this array", size)
        return np.concatenate(arrays)

    def _index_on(self, device: "Device") -> "TreeIndex":
        from taichi_svo.query.index import TreeIndex

        source = self._source
        self._index = self._index or TreeIndex(source, self._budget, device)
        return self._index

    def _whole_index(self, device: "Device", appearances: bool) -> "TreeIndex":
        index = self._index_on(device)
        self._budget.require("Querying this tree", index.size(self._layout.depth, appearances))
        return index

    @contextmanager
    def _querying(self) -> Iterator["Queries"]:
        from taichi_svo.query.batched import Queries

        with device_for(self._arch) as device:
            index = self._whole_index(device, appearances=False)
            if self._queries is None or self._queries.device is not device:  # after ti.reset()
                self._queries = Queries(index, device)
            yield self._queries


def _stamps(files: Iterable[Path]) -> list[tuple[int, int, int] | None]:
    stats = (file.stat() if file.exists() else None for file in files)
    return [stat and (stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in stats]


def _triples(what: str, values: ArrayLike) -> Array:
    from taichi_svo.formats.voxels.arrays import triples

    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(())
    if array.shape[-1:] != (3,):
        return triples("The query", what, array)
    return triples("The query", what, array.reshape(-1, 3)).reshape(array.shape)
