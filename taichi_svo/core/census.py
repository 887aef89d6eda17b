"""The counts from which the size of any output can be told before it is made."""

from dataclasses import astuple, dataclass

import numpy as np

from taichi_svo.core.arrays import run_starts
from taichi_svo.core.bricks import LAYERS, moved_layer
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.leaves import LEAF_VOXELS


@dataclass(frozen=True)
class Census:
    voxels: float = 0
    bricks: float = 0  # A solid span counts as one.
    leaves: float = 0  # Full leaves are not counted.
    surface: float = 0  # These are the voxels in such leaves, or those of a field's band.
    faces: float = 0  # Each lies between a voxel and an empty neighbour.

    @classmethod
    def of(cls, chunk: Chunk) -> "Census":
        keys, masks = chunk.keys[chunk.spans == 0], chunk.masks[chunk.spans == 0]
        in_leaves = np.add.reduceat(np.bitwise_count(masks), run_starts(keys >> 3), dtype=np.int64)
        partial = in_leaves[in_leaves < LEAF_VOXELS]
        surface = partial.sum()
        if DISTANCE in chunk.channels:
            surface = np.isfinite(chunk.channels[DISTANCE]).sum()
        # Three of the four planes between layers lie within a brick, and stand for them all.
        faces = sum(
            np.bitwise_count((masks & LAYERS[a, p]) ^ moved_layer(masks, a, p + 1, p)).sum()
            for a, p in np.ndindex(3, 3)
        )
        return cls(chunk.voxel_count, len(chunk.keys), len(partial), int(surface), faces * 4 / 3)

    @classmethod
    def at_most(cls, voxels: float, surface: float) -> "Census":
        """Guess generously for a model that has at most these voxels and this surface."""
        return cls(voxels, surface, surface / 8, min(voxels, 8 * surface), 3 * surface)

    def __add__(self, other: "Census") -> "Census":
        return Census(*map(float, np.add(astuple(self), astuple(other), dtype=float)))

    def __mul__(self, factor: float) -> "Census":
        return Census(*(count * factor for count in astuple(self)))
