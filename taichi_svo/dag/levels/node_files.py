"""Turn any DAG file into tables without mirrors, from the root down. All pointers are checked.

A `NodeFile` gives random access to the nodes of one kind of file. Children come as in `tables`, but
in int64, and with the file's own addresses in place of indices.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.dag import format as svdag
from taichi_svo.dag import ssvdag, walk
from taichi_svo.dag.format import child_masks
from taichi_svo.dag.levels.tables import Levels, new_table, numbered, references, table_of
from taichi_svo.dag.walk import DamagedError
from taichi_svo.storage.records import RandomAccess
from taichi_svo.storage.row_table import RowTable

_OCTANTS = np.arange(8)
# This table gives a mirrored mask, and is indexed by the mirror and the Morton mask.
_MIRRORED_MASKS = np.packbits(
    np.arange(256)[None, :, None] >> (_OCTANTS ^ _OCTANTS[:, None])[:, None] & 1, 2, "little"
)[..., 0]


class NodeFile(Protocol):
    """The nodes of a DAG file, which are read by address. The root has the address 0."""

    @property
    def is_empty(self) -> bool: ...

    def children(self, level: int, addresses: Array) -> Array:
        """Return the (n, 8) references to the children of these nodes."""

    def bricks(self, level: int, addresses: Array) -> Array:
        """Return the top two levels of each of these nodes as a uint64 mask."""


def _mirrored_children(children: Array, mirrors: Array) -> Array:
    if not mirrors.any():
        return children
    moved = np.take_along_axis(children, _OCTANTS ^ mirrors[:, None], axis=1)
    return np.where(moved, moved ^ mirrors[:, None], 0)


def _mirrored_bricks(bricks: Array, mirrors: Array) -> Array:
    if not mirrors.any():
        return bricks
    masks = bricks.view(np.uint8).reshape(-1, 8)
    octants = np.take_along_axis(masks, _OCTANTS ^ mirrors[:, None], 1)
    return np.ascontiguousarray(_MIRRORED_MASKS[mirrors[:, None], octants]).view(np.uint64)[:, 0]


def _checked(addresses: Array, count: int) -> Array:
    if addresses.max(initial=0) >= count:
        raise DamagedError("a pointer is out of range")
    return addresses


class WordNodes:
    """The nodes of an .svdag (pointers may lead to any level), or of a .ussvdag with mirrors."""

    def __init__(self, take: Callable[[Array], Array], count: int, has_mirrors: bool) -> None:
        self._take, self._count, self._has_mirrors = take, count, has_mirrors

    @property
    def is_empty(self) -> bool:
        return self._count == 1 and not self._take(np.zeros(1, np.int64))[0]

    def children(self, level: int, addresses: Array) -> Array:
        heads = self.heads(addresses)
        nodes, octants = np.divmod(walk.child_places(heads & 255), 8)
        slots = svdag.POINTER_SLOTS[heads[nodes] & 255, octants]
        pointers = self._take(_checked(addresses[nodes] + slots, self._count)).astype(np.int64)
        mirrors = 0
        if self._has_mirrors:
            flags = heads[nodes] >> svdag.BIT_OF_OCTANT[octants]
            mirrors = ((flags >> 8) & 1) | ((flags >> 15) & 2) | ((flags >> 22) & 4)
        children = np.zeros((len(addresses), 8), np.int64)
        children[nodes, octants] = references(pointers, mirrors)
        return children

    def bricks(self, level: int, addresses: Array) -> Array:
        children = self.children(level, addresses).reshape(-1)
        places, octants = np.flatnonzero(children), np.zeros(len(children), np.uint8)
        masks = svdag.SWAP_AXES.take(self.heads((children[places] >> 3) - 1) & 255)
        octants[places] = _MIRRORED_MASKS[children[places] & 7, masks]
        return octants.view(np.uint64)

    def heads(self, addresses: Array) -> Array:
        heads = self._take(_checked(addresses, self._count))
        if not (heads & 255).all() or (heads.max(initial=0) > 255 and not self._has_mirrors):
            raise DamagedError("a pointer leads to no node")
        return heads


class CountedWordNodes(WordNodes):
    """Nodes that count how many were reached, since a wrong pointer may only leave some unused."""

    def __init__(self, take: Callable[[Array], Array], count: int, has_mirrors: bool) -> None:
        super().__init__(take, count, has_mirrors)
        self._reached = np.zeros(count // 8 + 1, np.uint8)  # a bit for each word

    @property
    def nodes_reached(self) -> int:
        return int(np.bitwise_count(self._reached).sum(dtype=np.int64))

    def heads(self, addresses: Array) -> Array:
        heads = super().heads(addresses)
        np.bitwise_or.at(self._reached, addresses >> 3, (1 << (addresses & 7)).astype(np.uint8))
        return heads


class ShortNodes:
    """The nodes of an .ssvdag or .esvdag file."""

    def __init__(self, arrays: ssvdag.Arrays, window_bytes: int) -> None:
        self._inner = RandomAccess(arrays.inner, window_bytes).take
        self._leaves = RandomAccess(arrays.leaves, window_bytes)
        self._leaf_count = arrays.leaves.count
        self._starts = [*arrays.level_starts, arrays.inner.count]

    @property
    def is_empty(self) -> bool:
        return not self._inner(np.zeros(1, np.int64))[0]

    def children(self, level: int, addresses: Array) -> Array:
        stop = self._starts[level + 1]
        places = _checked(addresses + self._starts[level], stop)
        codes = (self._inner(places)[:, None] >> ssvdag.CODE_SHIFTS) & 3
        if not codes.any(axis=1).all():
            raise DamagedError("a pointer leads to no node")
        sizes = np.minimum(codes, 2)
        nodes, slots = np.nonzero(codes)
        last = _checked((places[:, None] + np.cumsum(sizes, axis=1))[nodes, slots], stop)
        codes = codes[nodes, slots]
        first = self._inner(last - (codes > 1)).astype(np.int64)
        address = first & (ssvdag.SHORT_REACH - 1)
        long_address = ((codes & 1) << 29) | (address << 16) | self._inner(last)
        children = np.zeros((len(addresses), 8), np.int64)
        found = references(np.where(codes > 1, long_address, address), first >> ssvdag.SHORT_BITS)
        children[nodes, ssvdag.SLOT_OCTANTS[slots]] = found
        return children

    def bricks(self, level: int, addresses: Array) -> Array:
        leaves = self._leaves.take(_checked(addresses, self._leaf_count))
        if not leaves.all():
            raise DamagedError("a leaf has no voxels")
        return ssvdag.bricks_of(leaves)


def unfolded(nodes: NodeFile, depth: int, budget: Budget) -> Levels:
    """Return tables with a row for each level and mirror that a node occurs with, in Morton order.

    ``depth`` is at least that of a brick. Only `WordNodes` allow less than the file's depth.
    """
    if nodes.is_empty:
        return []
    levels, met = [], table_of([np.array([references(np.array(0)), 0])], 2, budget)
    for level in range(depth - BRICK_HEIGHT):
        masks, pointers = new_table(1, budget), new_table(2, budget)
        for addresses, mirrors in map(_taken_apart, met.batches()):
            children = _mirrored_children(nodes.children(level, addresses), mirrors)
            masks.append(child_masks(children)[:, None])
            pointers.append(children[children != 0].view(np.uint32).reshape(-1, 2))
        met, indices = numbered(pointers, budget)
        levels.append(table_of(_rows(masks, indices), 8, budget))
    bricks = (
        _mirrored_bricks(nodes.bricks(depth - BRICK_HEIGHT, addresses), mirrors).view(np.uint32)
        for addresses, mirrors in map(_taken_apart, met.batches())
    )
    return [*levels, table_of(bricks, 2, budget)]


def _taken_apart(halves: Array) -> tuple[Array, Array]:
    found = halves.view(np.int64)[:, 0]
    return (found >> 3) - 1, found & 7


def _rows(masks: RowTable, indices: RowTable) -> Iterator[Array]:
    done = 0
    for batch in masks.batches():
        places = np.flatnonzero(np.unpackbits(batch.astype(np.uint8), bitorder="little"))
        rows = np.zeros(8 * len(batch), np.uint32)
        rows[places] = references(indices.read(slice(done, done + len(places)))[:, 0])
        done += len(places)
        yield rows
