"""Unfold the words of a DAG into chunks."""

from collections.abc import Callable, Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.bricks import bricks_from_octants, child_keys, split_by_child
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.dag import format as svdag
from taichi_svo.dag.walk import DamagedError, LevelSpan, child_places


def expand(take: Callable[[Array], Array], spans: list[LevelSpan], limit: int) -> Iterator[Chunk]:
    """Chunks of at most ``limit`` cells, as deep as ``spans``. ``take`` gathers words."""

    def descend(cell: Cell, height: int, keys: Array, nodes: Array) -> Iterator[Chunk]:
        """Expand the nodes of one height in a cell, splitting the cell when they get too many."""
        while True:
            if len(nodes) > limit // 16 and cell.height > max(height, BRICK_HEIGHT):
                for child, span in split_by_child(cell, keys, height):
                    yield from descend(child, height, keys[span], nodes[span])
                return
            level = spans[-height]
            if nodes.min() < level.start or nodes.max() >= level.stop:
                raise DamagedError("a pointer is out of range")
            masks = take(nodes)
            sizes = np.bitwise_count(masks) * np.int64(height > 1)
            if masks.max() > 255 or not masks.all() or (nodes + sizes).max() >= level.stop:
                raise DamagedError("a pointer leads to no node")
            if height == 1:
                bricks = bricks_from_octants(keys, svdag.SWAP_AXES.take(masks))
                yield from Chunk.of_bricks(cell, *bricks).split(limit)
                return
            places = child_places(masks)
            slots = svdag.POINTER_SLOTS[masks[places >> 3], places & 7]
            keys, nodes = child_keys(keys, places), take(nodes[places >> 3] + slots)
            height -= 1

    top, root = Cell(len(spans)), np.zeros(1, np.uint32)
    if take(root)[0]:
        yield from descend(top, top.height, np.zeros(1, np.int64), root)
