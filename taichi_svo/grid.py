"""The cube that a tree spans, its subdivision, and the lattice that vertices snap to."""

import operator
from dataclasses import dataclass

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.errors import OptionError

MAX_DEPTH = 21
LATTICE_BITS = 24
LATTICE_STEPS = 1 << LATTICE_BITS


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


def snap(offsets: Array, side: float) -> Array:
    """Offsets from the cube's origin, rounded to whole lattice steps, as float64."""
    steps: Array = np.multiply(offsets, LATTICE_STEPS / side, dtype=np.float64)
    np.rint(steps, out=steps)
    return steps


def depth_of(grid_size: int) -> int:
    """log2 of a valid grid size."""
    try:
        size = operator.index(grid_size)
    except TypeError:
        raise OptionError(f"The grid size must be an integer, not {grid_size!r}.") from None
    if not 2 <= size <= 1 << MAX_DEPTH:
        raise OptionError(f"The grid size must be from 2 to {1 << MAX_DEPTH}, not {size}.")
    depth = size.bit_length() - 1
    if size != 1 << depth:
        raise OptionError(
            f"The grid size {size} is not a power of two. Use {1 << depth} or {2 << depth}, "
            "or set the size of a voxel with --voxel-size."
        )
    return depth


def depth_to_hold(cells: int) -> int:
    """Depth of the smallest grid with at least ``cells`` voxels a side."""
    return max(1, (cells - 1).bit_length())
