"""The result of a ray query."""

from dataclasses import dataclass

from taichi_svo.core.arrays import Array


@dataclass(frozen=True)
class Hits:
    """What n rays met first.

    Attributes:
        hit: (n,) bool.
        distance: (n,) float64 in world units; 0 from inside a voxel, ``inf`` for a miss.
        voxel: (n, 3) int32 grid coordinates; -1 for a miss.
        normal: (n, 3) float32 of the face entered; zero from inside a voxel and for a miss.
        color: (n, 3) float32; white without a payload, zero for a miss.
    """

    hit: Array
    distance: Array
    voxel: Array
    normal: Array
    color: Array
