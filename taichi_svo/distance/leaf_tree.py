"""The wide leaves of a sparse field under an octree, in the flat arrays that kernels take."""

from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.leaves import LEAF_HEIGHT
from taichi_svo.distance.wide_leaves import LEAVES_AT_ONCE, WIDE, BandLeaves

OUTSIDE, INSIDE = 0, -1  # in place of a child


class LeafTree(NamedTuple):
    """``nodes`` has eight children each, by Morton octant, with the root first.

    A child is the index of a node, or on the last level 1 plus that of a wide leaf in ``values``.
    """

    levels: int
    nodes: Array
    values: Array

    @classmethod
    def of(cls, leaves: BandLeaves, budget: Budget) -> "LeafTree":
        budget.require("The distance field on the device", 4 * WIDE**3 * len(leaves.keys))
        values = np.zeros((max(1, len(leaves.keys)), *[WIDE] * 3), np.float32)
        for span in spans(len(leaves.keys), LEAVES_AT_ONCE):
            values[span] = leaves.at(leaves.keys[span])
        levels = max(1, leaves.grid.depth - LEAF_HEIGHT)
        return cls(levels, _nodes(leaves, levels), values.reshape(-1))


def _nodes(leaves: BandLeaves, levels: int) -> Array:
    """Go from the root down, opening each cell that holds a leaf or a smaller solid."""
    rows: list[Array] = []
    keys, count = np.zeros(1, np.int64), 1
    for height in range(levels - 1, -1, -1):
        children = (8 * keys[:, None] + np.arange(8)).reshape(-1)
        firsts = children << (3 * height)
        is_solid = leaves.are_solid(firsts)
        smaller = leaves.solid_keys[leaves.solid_heights < height]
        is_opened = np.isin(children, np.concatenate([leaves.keys, smaller]) >> (3 * height))
        numbers = np.cumsum(is_opened) + (count - 1 if height else 0)
        rows.append(np.where(is_opened, numbers, np.where(is_solid, INSIDE, OUTSIDE)))
        keys, count = children[is_opened], count + int(is_opened.sum())
    return np.concatenate(rows).astype(np.int32)
