"""Unfold the words of a DAG into chunks. A subtree that is full becomes a solid span."""

from collections.abc import Callable, Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.bricks import bricks_from_octants, child_keys, split_by_child
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BLOCK_HEIGHT, BRICK_HEIGHT, Cell
from taichi_svo.dag import format as svdag
from taichi_svo.dag.walk import DamagedError, LevelSpan, child_places

Take = Callable[[Array], Array]  # A `Take` returns the words at some offsets.


def expand(take: Take, levels: list[LevelSpan], limit: int) -> Iterator[Chunk]:
    """Yield chunks that list at most ``limit`` cells each, from a tree as deep as ``levels``."""
    root = np.zeros(1, np.uint32)
    if take(root)[0]:
        no_spans = Chunk.of_voxels(Cell(len(levels)), np.empty(0, np.int64))
        unfolding = _Unfolding(take, levels, limit)
        yield from unfolding.descend(no_spans, len(levels), root.astype(np.int64), root)


class _Unfolding:
    def __init__(self, take: Take, levels: list[LevelSpan], limit: int) -> None:
        self._take, self._levels, self._limit = take, levels, limit
        # Bricks repeat very often, so each one's mask is kept by its address, if there is room.
        bricks = levels[-BRICK_HEIGHT:][0]
        has_room = bricks.stop - bricks.start <= 8 * limit
        self._known = np.zeros((bricks.stop - bricks.start) * has_room, np.uint64)

    def descend(self, solid: Chunk, height: int, keys: Array, nodes: Array) -> Iterator[Chunk]:
        """Unfold the nodes of one height in a cell, whose ``solid`` has the spans found so far."""
        cell = solid.cell
        while len(nodes):
            if len(nodes) > self._limit // 16 and cell.height > max(height, BLOCK_HEIGHT):
                shares = dict(split_by_child(cell, keys, height))
                for child in cell.children():
                    part = shares.get(child, slice(0))
                    yield from self.descend(solid.within(child), height, keys[part], nodes[part])
                return
            if height <= BRICK_HEIGHT:
                bricks = Chunk.of_bricks(cell, keys, self._brick_masks(height, nodes))
                yield from bricks.with_spans(solid.keys, solid.spans).split(self._limit)
                return
            if height >= BLOCK_HEIGHT and (is_full := self._are_full(height, nodes)).any():
                span = height - BRICK_HEIGHT
                solid = solid.with_spans(keys[is_full] << (3 * span), np.full(is_full.sum(), span))
                keys, nodes = keys[~is_full], nodes[~is_full]
            keys, nodes, height = *self._children(height, keys, nodes), height - 1
        yield from solid.split(self._limit)

    def _masks(self, height: int, nodes: Array) -> Array:
        level = self._levels[-height]
        if nodes.min(initial=level.start) < level.start or nodes.max(initial=0) >= level.stop:
            raise DamagedError("a pointer is out of range")
        masks = self._take(nodes) if len(nodes) else nodes
        ends = nodes + np.bitwise_count(masks) * np.int64(height > 1)
        if (masks > 255).any() or not masks.all() or (ends >= level.stop).any():
            raise DamagedError("a pointer leads to no node")
        return masks

    def _children(self, height: int, keys: Array, nodes: Array) -> tuple[Array, Array]:
        places = child_places(masks := self._masks(height, nodes))
        slots = svdag.POINTER_SLOTS[masks[places >> 3], places & 7]
        children = self._take(nodes[places >> 3] + slots) if len(nodes) else nodes
        return child_keys(keys, places), children

    def _are_full(self, height: int, nodes: Array) -> Array:
        """Flag the full nodes. As equal subtrees are merged, their eight pointers are equal."""
        is_full: Array = self._masks(height, nodes) == 255
        if height > 1 and is_full.any():
            pointers = self._take((nodes[is_full, None] + np.arange(1, 9)).ravel()).reshape(-1, 8)
            distinct, owners = np.unique(pointers[:, 0], return_inverse=True)
            are_equal = (pointers == pointers[:, :1]).all(axis=1)
            is_full[is_full.copy()] = are_equal & self._are_full(height - 1, distinct)[owners]
        return is_full

    def _brick_masks(self, height: int, nodes: Array) -> Array:
        places = nodes - self._levels[-height].start
        if places.max() >= len(self._known):  # A pointer that is out of range is reported there.
            return self._unfolded_masks(height, nodes)
        if len(new := np.unique(nodes[self._known[places] == 0])):
            self._known[new - self._levels[-height].start] = self._unfolded_masks(height, new)
        return self._known.take(places)

    def _unfolded_masks(self, height: int, nodes: Array) -> Array:
        keys = np.arange(len(nodes))
        if height == BRICK_HEIGHT:  # Otherwise the grid is 2 wide, and its root is one octant.
            keys, nodes = self._children(height, keys, nodes)
        return bricks_from_octants(keys, svdag.SWAP_AXES.take(self._masks(1, nodes)))[1]
