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

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import Cell
from taichi_svo.core.leaves import BRANCH_HEIGHT, x_major
from taichi_svo.formats.vdb.leaves import ALL_BACKGROUND, BY_MASK, IN_LOWER, EncodedLeaves, packed
from taichi_svo.storage.spool import Spool, Stored

_UPPER_LEVELS = 5
_UPPER_HEIGHT = BRANCH_HEIGHT + _UPPER_LEVELS
_IN_UPPER = x_major(_UPPER_LEVELS)


@dataclass
class _Upper:
    """Children are in Morton order."""

    is_solid: Array = field(default_factory=lambda: np.zeros(8**_UPPER_LEVELS, bool))
    lowers: dict[int, tuple[Stored, Stored]] = field(default_factory=dict)  # masks, and voxels


class VdbTree:
    """A solid cell is a tile: inactive at minus the background, or else active at ``solid``."""

    def __init__(self, background: Array, spool: Spool, solid: Array | None = None) -> None:
        self._background, self._spool, self._solid = background, spool, solid
        self._uppers: dict[int, _Upper] = {}
        self._root_tiles: list[int] = []

    def add_solid(self, cell: Cell) -> None:
        """For a cell no smaller than a branch."""
        key, count = cell.first_key >> (3 * BRANCH_HEIGHT), 8 ** (cell.height - BRANCH_HEIGHT)
        upper, place = divmod(key, 8**_UPPER_LEVELS)
        if cell.height >= _UPPER_HEIGHT:
            self._root_tiles += range(upper, upper + count // 8**_UPPER_LEVELS)
        else:
            self._uppers.setdefault(upper, _Upper()).is_solid[place : place + count] = True

    def add_branch(self, cell: Cell, is_solid: Array, leaves: EncodedLeaves) -> None:
        """``is_solid`` flags each leaf's cell, in Morton order."""
        is_child = np.zeros(len(is_solid), bool)
        is_child[leaves.keys % len(is_child)] = True
        node = self._node(is_child[IN_LOWER], is_solid[IN_LOWER]) + leaves.masks.tobytes()
        upper, place = divmod(cell.key, 8**_UPPER_LEVELS)
        first = Stored.put(self._spool, np.frombuffer(node, np.uint8))
        second = Stored.put(self._spool, leaves.voxels)
        self._uppers.setdefault(upper, _Upper()).lowers[place] = first, second

    def write_nodes(self, file: BinaryIO) -> None:
        file.write(struct.pack("<i", 1) + self._background.tobytes())  # a leaf has one buffer
        file.write(struct.pack("<2I", len(self._root_tiles), len(self._uppers)))
        tile = -self._background if self._solid is None else self._solid
        for key in sorted(self._root_tiles, key=_origin):
            file.write(
                struct.pack("<3i", *_origin(key))
                + tile.tobytes()
                + bytes([self._solid is not None])
            )
        for key in sorted(self._uppers, key=_origin):
            upper = self._uppers[key]
            is_child = np.isin(_IN_UPPER, list(upper.lowers))
            file.write(
                struct.pack("<3i", *_origin(key)) + self._node(is_child, upper.is_solid[_IN_UPPER])
            )
            for node, _ in _in_order(upper):
                file.write(node.load().data)

    def write_voxels(self, file: BinaryIO) -> None:
        for key in sorted(self._uppers, key=_origin):
            for _, voxels in _in_order(self._uppers[key]):
                file.write(voxels.load().data if len(voxels) else b"")

    def _node(self, is_child: Array, is_solid: Array) -> bytes:
        """The mask of children, that of active tiles, and the tiles' values."""
        children, solid = packed(is_child).tobytes(), packed(is_solid)
        if self._solid is None:
            return children + bytes(len(solid)) + BY_MASK + (~solid).tobytes()
        return (
            children
            + solid.tobytes()
            + ALL_BACKGROUND
            + self._solid.tobytes() * int(is_solid.sum())
        )


def _origin(upper_key: int) -> tuple[int, int, int]:
    return Cell(_UPPER_HEIGHT, upper_key).corner


def _in_order(upper: _Upper) -> list[tuple[Stored, Stored]]:
    return [upper.lowers[key] for key in sorted(upper.lowers, key=lambda key: Cell(0, key).corner)]
