"""What a tree and both distance fields have in common."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from taichi_svo.core.arguments import Progress, checked_progress
from taichi_svo.core.arrays import Array, triples
from taichi_svo.core.grid import Grid
from taichi_svo.pipeline import local
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.sources import cropped
from taichi_svo.query.open_volume import OpenVolume
from taichi_svo.storage.publish import publishing


class Volume:
    """Voxels on a grid in the world: a `Tree`, a `DistanceField` or a `SparseDistanceField`."""

    def __init__(
        self,
        contents: OpenVolume,
        built_on: str | None = None,
        outputs: Sequence[Path] = (),
        facts: Mapping[str, Any] | None = None,
    ) -> None:
        self._open, self._grid = contents, contents.layout.grid
        self._built_on, self._outputs = built_on, tuple(outputs)
        self._facts = dict(facts or {})

    @property
    def grid_size(self) -> int:
        """The width of the tree's cube in voxels: a power of two."""
        return self._grid.size

    @property
    def shape(self) -> tuple[int, int, int]:
        """The voxels along x, y and z of the box that is in use, at the cube's low corner."""
        return self._grid.shape

    @property
    def voxel_count(self) -> int:
        """The number of voxels that are set, or for a sparse field in its band."""
        return self._open.counts.voxel_count

    @property
    def origin(self) -> tuple[float, float, float]:
        """The low corner of the cube, in world coordinates."""
        return self._grid.origin

    @property
    def side(self) -> float:
        """The width of the cube in world units. Like `voxel_size`, it needs cubic voxels."""
        return self.voxel_size * self.grid_size

    @property
    def voxel_size(self) -> float:
        """The width of a voxel in world units. Unless it is a cube, this raises `OptionError`."""
        return self._grid.voxel_size

    @property
    def spacing(self) -> tuple[float, float, float]:
        """The lengths of a voxel's three edges in world units."""
        return self._grid.spacing

    @property
    def affine(self) -> Array:
        """The (4, 4) matrix that takes a voxel's index to its centre in the world."""
        return self._grid.affine()

    @property
    def arch(self) -> str | None:
        """The back end that made it; None if it was loaded."""
        return self._built_on

    @property
    def outputs(self) -> tuple[Path, ...]:
        """The main files that were written when it was made."""
        return self._outputs

    def describe(self) -> dict[str, Any]:
        """Return its properties as plain values, under the names that ``--json`` gives them."""
        facts = {"voxels": self.voxel_count, "nodes": None, "arch": self.arch}
        return grid_facts(self._grid) | facts | {"payload": self._open.layout.payload} | self._facts

    def to_world(self, points: ArrayLike) -> Array:
        """Return (..., 3) ``points`` of the grid in the world, as float64. Add 0.5 for a centre.

        >>> tree = taichi_svo.from_coords([[1, 0, 0]], origin=(10, 0, 0), voxel_size=2)
        >>> tree.to_world(tree.coords() + 0.5).tolist()
        [[13.0, 1.0, 1.0]]
        """
        return self._grid.to_world(query_points("points", points))

    def to_grid(self, points: ArrayLike) -> Array:
        """Undo `to_world`. The floor of the result gives the voxels that hold the ``points``."""
        return self._grid.to_grid(query_points("points", points))

    def _write(
        self, paths: Sequence[Path], progress: Progress | None, crop: bool = False, **settings: Any
    ) -> None:
        """Write all the files or none. The ``settings`` are those of a `BuildContext`."""
        source, budget = self._open.source, self._open.budget.beside(paths)
        report = checked_progress(progress)
        with publishing(paths) as outputs:
            context = BuildContext(
                outputs, budget, self._open.arch, report, has_result=False, **settings
            )
            wanted = cropped(source, budget) if crop else source
            context.prepare(wanted.layout, source.files)
            local.transcode(context, wanted, None, source)


def contents_of(volume: Volume) -> OpenVolume:
    """Return what a volume holds. This is for the package's own functions, not for users."""
    return volume._open


def grid_facts(grid: Grid) -> dict[str, Any]:
    facts = {"grid_size": grid.size, "shape": grid.shape, "origin": grid.origin}
    if grid.is_cubic:
        return facts | {"side": grid.cube.side, "voxel_size": grid.voxel_size}
    return facts | {
        "side": None,
        "voxel_size": None,
        "spacing": grid.spacing,
        "affine": grid.affine().tolist(),
    }


def query_points(what: str, values: ArrayLike) -> Array:
    return triples("The query", what, values, any_rank=True)
