"""Choose the cube and the grid size for a model."""

import math
from collections.abc import Sequence

import numpy as np

from taichi_svo.core.arguments import DEFAULT_GRID_SIZE, finite_numbers, positive_number
from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import MAX_DEPTH, Cube, Grid, depth_of, depth_to_hold


class Placement:
    """The validated grid size, voxel size and bounds of a build."""

    def __init__(
        self,
        grid_size: int | None = None,
        voxel_size: float | None = None,
        bounds: Sequence[float] | None = None,
    ) -> None:
        if grid_size is not None and voxel_size is not None:
            raise OptionError("Give either a grid size or a voxel size, not both.")
        self.depth = None if grid_size is None else depth_of(grid_size)
        self.voxel_size = (
            None if voxel_size is None else positive_number("The voxel size", voxel_size)
        )
        self.box = None if bounds is None else _checked_box(bounds)

    def grid(self, natural: Cube) -> Grid:
        """The grid for a model whose own cube is ``natural``."""
        cube = natural if self.box is None else Cube.around(*self.box)
        if self.voxel_size is None:
            return Grid.filling(cube, self.depth or depth_of(DEFAULT_GRID_SIZE))
        # The slack keeps a model of exactly 2**k voxels from doubling the grid by rounding.
        cells = cube.side / self.voxel_size * (1 - 1e-12)
        if cells > 1 << MAX_DEPTH:
            raise OptionError(
                f"A voxel size of {self.voxel_size:g} needs more than {1 << MAX_DEPTH} voxels "
                f"a side. Use at least {cube.side / (1 << MAX_DEPTH):.3g}."
            )
        depth = depth_to_hold(math.ceil(cells))
        side = self.voxel_size * (1 << depth)
        centred = np.array(cube.origin) - (side - cube.side) / 2
        return Grid.filling(Cube.at(centred if self.box is None else self.box[0], side), depth)


def _checked_box(bounds: Sequence[float]) -> tuple[Array, Array]:
    try:
        flat: Sequence[float] = np.ravel(bounds).tolist()
    except ValueError:
        flat = bounds
    low, high = np.reshape(finite_numbers("The bounds", flat, 6), (2, 3))
    if (high < low).any() or (high == low).all():
        raise OptionError("The bounds must be X0,Y0,Z0,X1,Y1,Z1, from the low corner to the high.")
    return low, high
