"""The nodes of one grid, from branches in Morton order.

Under the root stand *upper* nodes of 32**3 children, *lower* nodes of 16**3, and leaves of 8**3
voxels. So a lower node is one of our branches. Where a child is absent, a *tile* gives its cell one
value. A file has the masks and tiles of all nodes, and then the leaves' voxels, each depth first
and with x running slowest.
"""

import struct
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, point_bounds
from taichi_svo.core.grid import Cell
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT, LEAF_VOXELS, x_major
from taichi_svo.formats.vdb.leaves import (
    ALL_BACKGROUND,
    BY_MASK,
    IN_LOWER,
    EncodedLeaves,
    packed,
    zipped,
)
from taichi_svo.storage.spool import Spool, Stored

_UPPER_LEVELS = 5
_UPPER_HEIGHT = BRANCH_HEIGHT + _UPPER_LEVELS
_IN_UPPER = x_major(_UPPER_LEVELS)


@dataclass
class _Upper:
    """An upper node, whose children are numbered in Morton order."""

    tiles: list[tuple[slice, Array]] = field(default_factory=list)  # children, and their value
    lowers: dict[int, tuple[Stored, Stored]] = field(default_factory=dict)  # masks, and voxels


class VdbTree:
    """A grid's tree. The tiles of a level set are inactive, and have minus the background."""

    def __init__(self, background: Array, spool: Spool, is_field: bool = False) -> None:
        self._background, self._spool, self._is_field = background, spool, is_field
        self._uppers: dict[int, _Upper] = {}
        self._root_tiles: dict[int, Array] = {}
        self._no_tiles = np.full((1, len(background)), np.nan, np.float32)
        self.active_count, self.active_box = 0, np.empty((0, 3), np.int32)

    def add_tile(self, cell: Cell, value: Array) -> None:
        """Add a cell of one value, which must be no smaller than a branch."""
        key, count = cell.first_key >> (3 * BRANCH_HEIGHT), 8 ** (cell.height - BRANCH_HEIGHT)
        upper, place = divmod(key, 8**_UPPER_LEVELS)
        if cell.height >= _UPPER_HEIGHT:
            self._root_tiles |= dict.fromkeys(range(upper, upper + count // len(_IN_UPPER)), value)
        else:
            tile = slice(place, place + count), value
            self._uppers.setdefault(upper, _Upper()).tiles.append(tile)
        if not self._is_field:
            self._count(8**cell.height, np.add(cell.corner, [[0], [(1 << cell.height) - 1]]))

    def add_branch(self, cell: Cell, tiles: Array, leaves: EncodedLeaves) -> None:
        """Add a lower node. ``tiles`` has a row for each child in Morton order: a value, or NaN."""
        if (tiles == tiles[0]).all():
            self.add_tile(cell, tiles[0].copy())
            return
        is_child = np.zeros(len(tiles), bool)
        is_child[leaves.keys % len(is_child)] = True
        node = self._node(is_child[IN_LOWER], tiles[IN_LOWER]) + leaves.masks.tobytes()
        upper, place = divmod(cell.key, 8**_UPPER_LEVELS)
        first = Stored.put(self._spool, np.frombuffer(node, np.uint8))
        second = Stored.put(self._spool, leaves.voxels)
        self._uppers.setdefault(upper, _Upper()).lowers[place] = first, second
        active = np.bitwise_count(leaves.masks.view(np.uint64)).sum(dtype=np.int64)
        self._count(int(active), leaves.active_corners())
        if not self._is_field:
            lows = (morton.decode(np.flatnonzero(tiles[:, 0] >= 0)) << LEAF_HEIGHT) + cell.corner
            self._count(LEAF_VOXELS * len(lows), np.vstack([lows, lows + 7]))

    def write_nodes(self, file: BinaryIO) -> None:
        file.write(struct.pack("<i", 1) + self._background.tobytes())  # A leaf has one buffer.
        file.write(struct.pack("<2I", len(self._root_tiles), len(self._uppers)))
        for key in sorted(self._root_tiles, key=_origin):
            value = -self._background if self._is_field else self._root_tiles[key]
            file.write(struct.pack("<3i", *_origin(key)) + value.tobytes())
            file.write(bytes([not self._is_field]))
        for key in sorted(self._uppers, key=_origin):
            upper, tiles = self._uppers[key], self._no_tiles.repeat(len(_IN_UPPER), axis=0)
            for children, value in upper.tiles:
                tiles[children] = value
            is_child = np.isin(_IN_UPPER, list(upper.lowers))
            file.write(struct.pack("<3i", *_origin(key)) + self._node(is_child, tiles[_IN_UPPER]))
            for node, _ in _in_order(upper):
                file.write(node.load().data)

    def write_voxels(self, file: BinaryIO) -> None:
        for key in sorted(self._uppers, key=_origin):
            for _, voxels in _in_order(self._uppers[key]):
                file.write(voxels.load().data if len(voxels) else b"")

    def _count(self, voxels: int, corners: Array) -> None:
        if voxels:
            self.active_count += voxels
            self.active_box = np.array(point_bounds(np.vstack([corners, self.active_box])))

    def _node(self, is_child: Array, tiles: Array) -> bytes:
        """Encode a node as its mask of children, its mask of active tiles, and their values."""
        children, is_tile = packed(is_child).tobytes(), ~np.isnan(tiles[:, 0])
        mask = packed(is_tile)
        if self._is_field:
            return children + bytes(len(mask)) + BY_MASK + (~mask).tobytes() + zipped(b"")
        return children + mask.tobytes() + ALL_BACKGROUND + zipped(tiles[is_tile].tobytes())


def _origin(upper_key: int) -> tuple[int, int, int]:
    return Cell(_UPPER_HEIGHT, upper_key).corner


def _in_order(upper: _Upper) -> list[tuple[Stored, Stored]]:
    return [upper.lowers[key] for key in sorted(upper.lowers, key=lambda key: Cell(0, key).corner)]
