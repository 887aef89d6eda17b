"""The grid of a tree, its cells, and the lattice that vertices snap to."""

import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, moved_in_place
from taichi_svo.core.errors import OptionError

MAX_DEPTH = 21
LATTICE_BITS = 24
LATTICE_STEPS = 1 << LATTICE_BITS
# Heights count levels up from the voxels: a cell of height h is 2**h voxels wide.
BRICK_HEIGHT = 2  # a cell whose 64 voxels are the bits of one word
BLOCK_HEIGHT = 4  # a cell of 64 bricks, the unit in which the voxelizer allocates them
PARTITION_HEIGHT = 9  # the largest cell that is voxelized at once


# The world's x and y point to a patient's right and front, or to the left and back.
SPACES = ("ras", "lps")
OTHER_SPACE = np.diag([-1.0, -1, 1, 1])  # This matrix takes either to the other.

Triple: TypeAlias = tuple[float, float, float]


@dataclass(frozen=True)
class Cube:
    """An axis-aligned cube in world coordinates."""

    origin: Triple = (0.0, 0.0, 0.0)
    side: float = 1.0

    @classmethod
    def at(cls, origin: Array, side: float) -> "Cube":
        x, y, z = (float(value) for value in origin)
        return cls((x, y, z), float(side))

    @classmethod
    def around(cls, low: Array, high: Array) -> "Cube":
        """Pad a box evenly to a cube. A single point gets a cube of side 1."""
        extent = high - low
        side = float(extent.max()) or 1.0
        return cls.at(low - (side - extent) / 2, side)


@dataclass(frozen=True)
class Grid:
    """Where the voxels lie. The tree is ``2**depth`` wide, with ``shape`` at its low corner.

    The point p, measured in voxels, lies at ``origin + p @ steps`` in the world.
    """

    origin: Triple
    steps: tuple[Triple, ...]  # These are the edges of a voxel along the grid's x, y and z.
    depth: int
    shape: tuple[int, int, int]
    is_padded: bool = False  # The shape is an input array's, and outputs are the whole cube.
    space: str | None = field(default=None, compare=False)  # one of `SPACES`, if that is known
    nifti_header: bytes | None = field(default=None, compare=False)  # of the image that it is from

    @classmethod
    def filling(cls, cube: Cube, depth: int) -> "Grid":
        return cls.of_shape(cube.origin, cube.side / (1 << depth), [1 << depth] * 3)

    @classmethod
    def of_shape(
        cls,
        origin: Iterable[float],
        voxel: ArrayLike,
        shape: Iterable[int],
        is_padded: bool = False,
    ) -> "Grid":
        """Take the smallest tree that holds the shape. ``voxel`` is a size, three, or the steps."""
        (x, y, z), (across, high, deep) = map(float, origin), map(int, shape)
        matrix = np.array(voxel, float) * (1 if np.ndim(voxel) == 2 else np.eye(3))
        steps, depth = tuple(map(tuple, matrix.tolist())), depth_to_hold(max(across, high, deep))
        return cls((x, y, z), steps, depth, (across, high, deep), is_padded)

    @classmethod
    def from_stored(cls, fields: Mapping[str, Any], depth: int) -> "Grid":
        """Undo `stored`. Raises KeyError, TypeError or ValueError for what is no grid."""
        size, cube = 1 << depth, Cube.at(fields["origin"], fields["side"])
        steps = np.reshape(fields.get("steps", np.eye(3) * (cube.side / size)), (3, 3))
        is_finite = np.isfinite([*cube.origin, *steps.flat]).all()
        if not (is_finite and cube.side > 0 and np.linalg.matrix_rank(steps) == 3):
            raise ValueError("the 'origin' must be finite, and the 'side' positive")
        shape = np.asarray(fields.get("shape", [size] * 3))
        are_whole = shape.shape == (3,) and shape.dtype.kind in "iu"
        if not (are_whole and 0 < min(shape) <= max(shape) <= size):
            raise ValueError(f"the 'shape' must be three whole numbers from 1 to {size}")
        if (space := str(fields["space"]) if "space" in fields else None) not in (None, *SPACES):
            raise ValueError("the 'space' must be ras or lps")
        return replace(cls.of_shape(cube.origin, steps, shape), depth=depth, space=space)

    def stored(self) -> dict[str, Any]:
        """Return the fields that our files keep of the grid, apart from its depth."""
        fields: dict[str, Any] = {"origin": self.origin, "side": self.cube.side}
        fields |= {"shape": self.shape} if min(self.output_shape) < self.size else {}
        fields |= {"space": self.space} if self.space else {}
        return fields | ({} if self.is_cubic else {"steps": self.steps})

    @cached_property
    def is_cubic(self) -> bool:
        """Whether the voxels are cubes along the world's axes."""
        return np.array_equal(self.steps, np.eye(3) * abs(self.steps[0][0]))

    def require_cubes(self, what: object) -> None:
        if not self.is_cubic:
            sizes = " x ".join(f"{size:g}" for size in self.spacing)
            raise OptionError(f"{what} needs cubic voxels along the world's axes, not {sizes}.")

    @property
    def voxel_size(self) -> float:
        """The width of a voxel. Asking for it raises `OptionError` unless voxels are cubes."""
        self.require_cubes("This")
        return self.steps[0][0]

    @property
    def spacing(self) -> Triple:
        x, y, z = (math.hypot(*step) for step in self.steps)
        return x, y, z

    def affine(self, within: float = 0.5) -> Array:
        """Return the 4 x 4 matrix from a voxel's index to its centre, or another point of it."""
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = np.transpose(self.steps), self.to_world(np.full(3, within))
        return matrix

    @property
    def output_shape(self) -> tuple[int, int, int]:
        return (self.size,) * 3 if self.is_padded else self.shape

    @property
    def last_voxel(self) -> tuple[int, int, int]:
        x, y, z = self.shape
        return x - 1, y - 1, z - 1

    @property
    def size(self) -> int:
        return 1 << self.depth

    @property
    def cube(self) -> Cube:
        """The tree's cube. If voxels are not cubes it is nominal, for headers that need one."""
        return Cube(self.origin, max(self.spacing) * self.size)

    def coarsened(self, depth: int) -> "Grid":
        """Return the grid of the same cube with fewer levels."""
        factor = 1 << (self.depth - depth)
        shape = (-(-cells // factor) for cells in self.shape)
        steps = np.multiply(self.steps, factor)
        coarse = Grid.of_shape(self.origin, steps, shape, self.is_padded)
        return replace(coarse, depth=depth, space=self.space)

    def padded(self, voxels: int) -> "Grid":
        """Return the grid with this many more voxels on every side."""
        return self.boxed(np.full(3, -voxels), np.add(self.shape, 2 * voxels))

    def boxed(self, low: Array, shape: Array) -> "Grid":
        """Return the grid of another box of the same voxels, which begins at the voxel ``low``."""
        checked_size(int(shape.max()))
        return replace(Grid.of_shape(self.to_world(low), self.steps, shape), space=self.space)

    def evened(self) -> "Grid":
        """Return a grid of cubes at the same origin. Pictures are measured in those."""
        return (
            self
            if self.is_cubic
            else replace(
                self, steps=Grid.of_shape(self.origin, max(self.spacing), self.shape).steps
            )
        )

    def cropped(self) -> "Grid":
        return replace(self, is_padded=False)

    def holds(self, cell: "Cell") -> bool:
        """Return whether all of a cell lies within the shape."""
        return self._room_at(cell) >= 1 << cell.height

    def meets(self, cell: "Cell") -> bool:
        return self._room_at(cell) > 0

    def _room_at(self, cell: "Cell") -> int:
        return min(cells - low for cells, low in zip(self.shape, cell.corner, strict=True))

    def to_world(self, points: Array) -> Array:
        """Return the world coordinates of points that are measured in voxels from the origin."""
        if self.is_cubic:
            scaled = np.multiply(points, self.voxel_size, dtype=np.float64)
            return moved_in_place(scaled, self.origin)
        return np.asarray(points @ np.array(self.steps) + self.origin)

    def to_grid(self, points: Array) -> Array:
        offsets: Array = points - np.array(self.origin)
        return offsets / self.voxel_size if self.is_cubic else offsets @ np.linalg.inv(self.steps)


@dataclass(frozen=True)
class Cell:
    """An aligned sub-cube of the grid."""

    height: int
    key: int = 0  # Morton key among the cells of this height

    @property
    def first_key(self) -> int:
        """Morton key of the lowest voxel."""
        return self.key << (3 * self.height)

    @property
    def corner(self) -> tuple[int, int, int]:
        """Coordinates of the lowest voxel."""
        x, y, z = (morton.compact(self.first_key >> axis) for axis in range(3))
        return x, y, z

    def descendant(self, levels: int, index: int) -> "Cell":
        return Cell(self.height - levels, (self.key << (3 * levels)) | index)

    def children(self) -> list["Cell"]:
        return [self.descendant(1, octant) for octant in range(8)]


def cells_at(height: int, places: Array) -> list[Cell]:
    """Return, in Morton order, the cells at (n, 3) places that count cells of this height."""
    return [Cell(height, key) for key in sorted(morton.encode(places).tolist())]


def checked_size(grid_size: int) -> int:
    try:
        size = operator.index(grid_size)
    except TypeError:
        raise OptionError(f"The grid size must be an integer, not {grid_size!r}.") from None
    if not 1 <= size <= 1 << MAX_DEPTH:
        raise OptionError(f"The grid size must be from 1 to {1 << MAX_DEPTH}, not {size}.")
    return size


def depth_of(grid_size: int) -> int:
    """Return log2 of a tree's width, which must be a power of two."""
    size = checked_size(grid_size)
    depth = depth_to_hold(size)
    if size != 1 << depth:
        raise OptionError(f"The grid size must be a power of two here, such as {1 << depth}.")
    return depth


def depth_to_hold(cells: int) -> int:
    """Return the depth of the smallest grid with at least ``cells`` voxels a side."""
    return max(1, (cells - 1).bit_length())
