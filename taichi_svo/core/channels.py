"""Channels: the named values that voxels carry."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

import numpy as np

from taichi_svo.core.arrays import Array


class Coarsening(Enum):
    """How a cell of a coarser level gets its value from the voxels in it."""

    MEAN = "mean"
    NORMALIZED_MEAN = "normalized mean"  # of 3-vectors; zero where they cancel
    FIRST = "first"  # in Morton order
    LEAST = "least"


@dataclass(frozen=True)
class Channel:
    """A kind of per-voxel array, whose shape is (voxels,) or, if it is wider, (voxels, width)."""

    name: str
    dtype: type[np.generic]
    width: int = 1
    fill: float = 0  # the value of a voxel that has none of its own, such as one inside a solid
    coarsening: Coarsening = Coarsening.MEAN

    def shape_for(self, voxels: int) -> tuple[int, ...]:
        return (voxels,) if self.width == 1 else (voxels, self.width)

    def filled(self, voxels: int) -> Array:
        return np.full(self.shape_for(voxels), self.fill, self.dtype)


ChannelValues: TypeAlias = Mapping[Channel, Array]  # each with a row for each voxel

COLOR = Channel("color", np.float32, 3, fill=1)  # RGB from 0 to 1
NORMAL = Channel("normal", np.float32, 3, coarsening=Coarsening.NORMALIZED_MEAN)
# The lowest-numbered triangle that sets the voxel.
TRIANGLE_ID = Channel("triangle id", np.int64, fill=-1, coarsening=Coarsening.FIRST)

# To a mesh's triangles, in world units. Voxels without one of their own are deep inside.
DISTANCE = Channel("distance", np.float32, fill=-np.inf, coarsening=Coarsening.LEAST)
# What .octree and .svdag files hold. A tree has both of these channels or neither.
PAYLOAD = (COLOR, NORMAL)


def payload_rows(values: ChannelValues) -> Array:
    """(voxels, 6) float32, as files store a payload: the colour, then the normal."""
    return np.hstack([values[COLOR], values[NORMAL]])


def payload_channels(rows: Array) -> ChannelValues:
    """The inverse of `payload_rows`."""
    return {COLOR: rows[:, :3], NORMAL: rows[:, 3:]}
