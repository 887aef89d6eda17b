"""The blocks of a sparse field under an octree, in the flat arrays that kernels take."""

from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.leaves import LEAF_HEIGHT
from taichi_svo.distance.blocks import BLOCK_WIDTH, BLOCKS_AT_ONCE, Blocks

OUTSIDE, INSIDE = 0, -1  # in place of a child


class BlockTree(NamedTuple):
    """``nodes`` has eight children each, by Morton octant, with the root first.

    A child is the index of a node, or on the last level 1 plus that of a block in ``values``.
    """

    levels: int
    nodes: Array
    values: Array

    @classmethod
    def of(cls, blocks: Blocks, budget: Budget) -> "BlockTree":
        budget.require("The distance field on the device", 4 * BLOCK_WIDTH**3 * len(blocks.keys))
        values = np.zeros((max(1, len(blocks.keys)), *[BLOCK_WIDTH] * 3), np.float32)
        for span in spans(len(blocks.keys), BLOCKS_AT_ONCE):
            values[span] = blocks.at(blocks.keys[span])
        levels = max(1, blocks.grid.depth - LEAF_HEIGHT)
        return cls(levels, _nodes(blocks, levels), values.reshape(-1))


def _nodes(blocks: Blocks, levels: int) -> Array:
    """From the root down. A cell is opened if it holds a block, or the start of a smaller solid."""
    rows: list[Array] = []
    keys, count = np.zeros(1, np.int64), 1
    solid_ends = np.append(
        blocks.solid_keys + (1 << (3 * blocks.solid_heights.astype(np.int64))), 0
    )
    for height in range(levels - 1, -1, -1):
        children = (8 * keys[:, None] + np.arange(8)).reshape(-1)
        firsts = children << (3 * height)
        is_solid = firsts < solid_ends[np.searchsorted(blocks.solid_keys, firsts, side="right") - 1]
        smaller = blocks.solid_keys[blocks.solid_heights < height]
        is_opened = np.isin(children, np.concatenate([blocks.keys, smaller]) >> (3 * height))
        numbers = np.cumsum(is_opened) + (count - 1 if height else 0)
        rows.append(np.where(is_opened, numbers, np.where(is_solid, INSIDE, OUTSIDE)))
        keys, count = children[is_opened], count + int(is_opened.sum())
    return np.concatenate(rows).astype(np.int32)
