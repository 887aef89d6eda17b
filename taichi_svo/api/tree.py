"""The tree that `build` and `load` return."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

from numpy.typing import ArrayLike

from taichi_svo.api.volume import Volume, contents_of, query_points
from taichi_svo.core.arguments import PathLike, Progress
from taichi_svo.core.arrays import Array
from taichi_svo.core.assembly import Operation
from taichi_svo.core.channels import (
    COLOR,
    FRACTION,
    LABEL,
    NORMAL,
    PAYLOAD,
    TRIANGLE_ID,
    Channel,
    label_names,
)
from taichi_svo.core.errors import OptionError
from taichi_svo.core.finish import Finish
from taichi_svo.pipeline.dense import dense_array
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.outputs import output_paths
from taichi_svo.pipeline.sources import cropped
from taichi_svo.query.hits import Hits
from taichi_svo.query.open_volume import OpenVolume
from taichi_svo.storage.spooled_tree import SpooledTree

if TYPE_CHECKING:
    import trimesh

    from taichi_svo.query.kernels.embedded import DeviceTree


class Tree(Volume):
    """A set of voxels in a cube, on disk or in memory. Get one from `build`, `load` or `from_*`.

    Arrays of voxels are in Morton order. Level L is the grid that is ``2**L`` wide, in which a cell
    is set if any voxel in it is; ``level=None`` is the voxels themselves.

    >>> tree = taichi_svo.from_coords([[0, 0, 0], [3, 1, 2]], grid_size=4)
    >>> tree.voxel_count, tree.coords(level=1).tolist()
    (2, [[0, 0, 0], [1, 0, 1]])
    """

    def __repr__(self) -> str:
        shape, payload = " x ".join(map(str, self.shape)), ", with colours" * self.has_payload
        return f"<taichi_svo.Tree: {self.voxel_count:,} voxels in a grid of {shape}{payload}>"

    @property
    def node_count(self) -> int:
        """The number of nodes in the DAG if the tree was opened from one, else in the octree."""
        return self._open.counts.node_count

    @property
    def has_payload(self) -> bool:
        """Whether the voxels have colours and normals."""
        return self._open.layout.payload

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The kinds of values that the voxels have, any colour and normal among them."""
        return self._open.layout.channels

    def describe(self) -> dict[str, Any]:
        """Return its properties as plain values, under the names that ``--json`` gives them."""
        labels = {"labels": list(self.label_names)} if LABEL in self.channels else {}
        return super().describe() | {"nodes": self.node_count} | labels

    def __or__(self, other: "Tree") -> "Tree":
        """Unite two trees on one lattice, over their joint box. Where both are, the other wins."""
        return self._combined("union", other)

    def __and__(self, other: "Tree") -> "Tree":
        """Keep the voxels that are also in another tree on the same lattice."""
        return self._combined("intersect", other)

    def __sub__(self, other: "Tree") -> "Tree":
        """Keep the voxels that are not in another tree on the same lattice."""
        return self._combined("subtract", other)

    def _combined(self, operation: Operation, other: "Tree") -> "Tree":
        from taichi_svo.pipeline import combining

        if not isinstance(other, Tree):
            return cast(Tree, NotImplemented)
        own, sources = self._open, [self._open.source, contents_of(other).source]
        grid = combining.joint_grid(sources) if operation == "union" else self._grid
        combiner = combining.Combiner(grid, own.budget, own.arch)
        first, second = map(combiner.lined_up, sources)
        result = (
            combiner.united([first, second], None)
            if operation == "union"
            else combiner.combined(operation, first, second)
        )
        return Tree(
            OpenVolume(
                SpooledTree.of(combining.with_guesses(result), own.budget), own.budget, own.arch
            )
        )

    @property
    def label_names(self) -> tuple[str, ...]:
        """The names of the labels from 1 on, if they have any."""
        return label_names(self.channels)

    def labels(self, level: int | None = None) -> Array:
        """Return (n,) uint16 labels of the voxels, or the greatest in each cell of a ``level``."""
        return self.channel(LABEL.name, level)

    def fractions(self) -> Array:
        """Return (n,) float32: the share of each voxel that is inside."""
        return self.channel(FRACTION.name)

    def channel(self, name: str | Channel, level: int | None = None) -> Array:
        """Return the values of one of the `channels`, given as itself or by its ``name``.

        They are those of the voxels, or of the cells of a ``level``.
        """
        return self._open.values(self._channel_named(name), level)

    def _channel_named(self, name: str | Channel) -> Channel:
        for channel in self.channels:
            if name in (channel, channel.name):
                return channel
        known = ", ".join(channel.name for channel in self.channels) or "none"
        raise OptionError(f"This tree has no channel {name!r}. It has {known}.")

    def coords(self, level: int | None = None) -> Array:
        """Return (n, 3) int32 grid coordinates of the voxels, or of the cells of a ``level``."""
        return self._open.coords(level)

    def colors(self, level: int | None = None) -> Array:
        """Return (n, 3) float32 RGB in [0, 1] (white if absent), or the means of a ``level``."""
        return self._open.values(COLOR, level)

    def normals(self, level: int | None = None) -> Array:
        """Return (n, 3) float32 unit normals (0 inside or if absent), or a ``level``'s means."""
        return self._open.values(NORMAL, level)

    def triangle_ids(self) -> Array:
        """Return (n,) int64: the lowest-numbered triangle of each voxel, or -1 inside a solid."""
        if TRIANGLE_ID not in self._open.layout.channels:
            raise OptionError("This tree has no triangle ids. Build it with triangle_ids=True.")
        return self._open.values(TRIANGLE_ID)

    def contains(self, coords: ArrayLike) -> Array:
        """Return whether each of the (..., 3) whole ``coords`` is a set voxel, as (...) bool.

        >>> tree = taichi_svo.from_coords([[1, 2, 3]])
        >>> tree.contains([[1, 2, 3], [3, 2, 1], [-1, 0, 9]]).tolist()
        [True, False, False]
        """
        voxels = query_points("coordinates", coords)
        with self._open.querying() as queries:
            return queries.contains(voxels.reshape(-1, 3)).reshape(voxels.shape[:-1])

    def raycast(
        self, origins: ArrayLike, directions: ArrayLike, *, max_distance: float = math.inf
    ) -> Hits:
        """Return the first voxel that each ray hits.

        Args:
            origins: (n, 3) world coordinates, or (3,) for all rays.
            directions: (n, 3) or (3,), of any length but zero.
            max_distance: in world units. A voxel that is farther counts as a miss.

        >>> tree = taichi_svo.from_coords([[2, 0, 0]])
        >>> hits = tree.raycast([-1, 0.5, 0.5], [[1, 0, 0], [0, 1, 0]])
        >>> hits.distance.tolist(), hits.voxel[0].tolist(), hits.normal[0].tolist()
        ([3.0, inf], [2, 0, 0], [-1.0, 0.0, 0.0])
        """
        starts, headings = query_points("origins", origins), query_points("directions", directions)
        with self._open.querying() as queries:
            return queries.raycast(starts, headings, max_distance)

    def to_dense(
        self, level: int | None = None, *, crop: bool = False, channel: str | Channel | None = None
    ) -> Array:
        """Return a bool array of the tree's `shape`, indexed [x, y, z], if the memory limit allows.

        Args:
            level: a coarser grid, ``2**level`` wide.
            crop: keep the shape of the array that the tree was made from, which is otherwise padded
                to its cube. For any other tree whose shape is a cube, give the box of its voxels.
            channel: instead of flags give its values, such as those of ``"label"``, and zeros.
        """
        wanted = () if channel is None else (self._channel_named(channel),)
        source, budget = self._open.at_level(level, wanted), self._open.budget
        return dense_array(
            cropped(source, budget) if crop else source, wanted, budget, self._open.arch
        )

    def to_trimesh(
        self, level: int | None = None, *, simplify: float | None = None
    ) -> "trimesh.Trimesh":
        """Return a world mesh of the voxels' or a ``level``'s exposed faces, with any colours.

        With ``simplify=0``, equal faces are merged into rectangles.
        """
        from taichi_svo.formats.voxels.faces import world_mesh

        merges = Finish(simplify=simplify).simplify is not None
        return world_mesh(self._open.at_level(level, PAYLOAD), self._open.budget, merges)

    def to_device(self) -> "DeviceTree":
        """Return a copy in Taichi fields, with ``contains`` and ``raycast`` for your kernels."""
        from taichi_svo.query.index import KERNEL_MODULES
        from taichi_svo.query.kernels.embedded import DeviceTree

        with device_for(self._open.arch, KERNEL_MODULES, needs_taichi=True) as device:
            index, depth = self._open.whole_index(device, appearances=True), self._grid.depth
            arrays = index.words(depth), index.ranks(depth), index.appearances(depth)
            for array in arrays:
                device.check_length(len(array), array.dtype)
            return DeviceTree(device, index.layout, *arrays)

    def save(
        self,
        path: PathLike | Iterable[PathLike],
        *,
        crop: bool = False,
        compact: bool = False,
        simplify: float | None = None,
        up: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write one file or several, all or nothing. The extension picks the format.

        Args:
            path: one name or several.
            crop: as for `to_dense`.
            compact: as for `build`.
            simplify: as for `build`.
            up: as for `build`.
            progress: as for `build`.
        """
        finish = Finish(simplify=simplify, up=up)
        self._write(output_paths(path), progress, crop, compact=compact, finish=finish)
