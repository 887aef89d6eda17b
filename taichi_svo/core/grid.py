"""The grid of a tree, its cells, and the lattice that vertices snap to."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import OptionError

MAX_DEPTH = 21
LATTICE_BITS = 24
LATTICE_STEPS = 1 << LATTICE_BITS
# Heights count levels up from the voxels: a cell of height h is 2**h voxels wide.
BRICK_HEIGHT = 2  # a cell whose 64 voxels are the bits of one word
BLOCK_HEIGHT = 4  # a cell of 64 bricks, the unit in which the voxelizer allocates them
PARTITION_HEIGHT = 9  # the largest cell that is voxelized at once


@dataclass(frozen=True)
class Cube:
    """An axis-aligned cube in world coordinates."""

    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    side: float = 1.0

    @classmethod
    def at(cls, origin: Array, side: float) -> "Cube":
        x, y, z = (float(value) for value in origin)
        return cls((x, y, z), float(side))

    @classmethod
    def around(cls, low: Array, high: Array) -> "Cube":
        """A box padded evenly to a cube. A single point gets a cube of side 1."""
        extent = high - low
        side = float(extent.max()) or 1.0
        return cls.at(low - (side - extent) / 2, side)


@dataclass(frozen=True)
class Grid:
    """Where the voxels lie. The tree is ``2**depth`` wide, with ``shape`` at its low corner."""

    origin: tuple[float, float, float]
    voxel_size: float
    depth: int
    shape: tuple[int, int, int]
    is_padded: bool = False  # the shape is an input array's, and outputs are the whole cube

    @classmethod
    def filling(cls, cube: Cube, depth: int) -> "Grid":
        size = 1 << depth
        return cls(cube.origin, cube.side / size, depth, (size, size, size))

    @classmethod
    def of_shape(
        cls,
        origin: Iterable[float],
        voxel_size: float,
        shape: Iterable[int],
        is_padded: bool = False,
    ) -> "Grid":
        """With the smallest tree that holds the shape."""
        (x, y, z), (across, high, deep) = map(float, origin), map(int, shape)
        depth = depth_to_hold(max(across, high, deep))
        return cls((x, y, z), float(voxel_size), depth, (across, high, deep), is_padded)

    @property
    def output_shape(self) -> tuple[int, int, int]:
        return (self.size,) * 3 if self.is_padded else self.shape

    @property
    def stored_shape(self) -> tuple[int, int, int] | None:
        """None for the whole cube."""
        return None if min(self.output_shape) == self.size else self.shape

    @property
    def last_voxel(self) -> tuple[int, int, int]:
        x, y, z = self.shape
        return x - 1, y - 1, z - 1

    @property
    def size(self) -> int:
        return 1 << self.depth

    @property
    def cube(self) -> Cube:
        return Cube(self.origin, self.voxel_size * self.size)

    def coarsened(self, depth: int) -> "Grid":
        """The same cube with fewer levels."""
        factor = 1 << (self.depth - depth)
        x, y, z = (-(-cells // factor) for cells in self.shape)
        return Grid(self.origin, self.voxel_size * factor, depth, (x, y, z), self.is_padded)

    def padded(self, voxels: int) -> "Grid":
        """With so many more on every side."""
        shape = np.add(self.shape, 2 * voxels)
        checked_size(int(shape.max()))
        return Grid.of_shape(self.to_world(np.full(3, -voxels)), self.voxel_size, shape)

    def cropped(self) -> "Grid":
        return replace(self, is_padded=False)

    def holds(self, cell: "Cell") -> bool:
        """Whether all of a cell lies within the shape."""
        return self._room_at(cell) >= 1 << cell.height

    def meets(self, cell: "Cell") -> bool:
        return self._room_at(cell) > 0

    def _room_at(self, cell: "Cell") -> int:
        return min(cells - low for cells, low in zip(self.shape, cell.corner, strict=True))

    def to_world(self, points: Array) -> Array:
        """Points measured in voxels from the origin, in world coordinates."""
        world: Array = np.multiply(points, self.voxel_size, dtype=np.float64) + self.origin
        return world

    def to_grid(self, points: Array) -> Array:
        grid: Array = (points - np.array(self.origin)) / self.voxel_size
        return grid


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


def checked_size(grid_size: int) -> int:
    try:
        size = operator.index(grid_size)
    except TypeError:
        raise OptionError(f"The grid size must be an integer, not {grid_size!r}.") from None
    if not 1 <= size <= 1 << MAX_DEPTH:
        raise OptionError(f"The grid size must be from 1 to {1 << MAX_DEPTH}, not {size}.")
    return size


def depth_of(grid_size: int) -> int:
    """log2 of a tree's width."""
    size = checked_size(grid_size)
    depth = depth_to_hold(size)
    if size != 1 << depth:
        raise OptionError(f"The grid size must be a power of two here, such as {1 << depth}.")
    return depth


def stored_grid(cube: Cube, depth: int, shape: object) -> Grid:
    """For a shape from a file; None fills the cube. Raises ValueError if it does not fit."""
    grid = Grid.filling(cube, depth)
    if shape is None:
        return grid
    cells = np.asarray(shape)
    if (
        cells.shape != (3,)
        or cells.dtype.kind not in "iu"
        or not 0 < min(cells) <= max(cells) <= grid.size
    ):
        raise ValueError(f"the shape must be three whole numbers from 1 to {grid.size}")
    return replace(grid, shape=tuple(cells.tolist()))


def depth_to_hold(cells: int) -> int:
    """Depth of the smallest grid with at least ``cells`` voxels a side."""
    return max(1, (cells - 1).bit_length())
