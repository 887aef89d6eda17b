"""The nodes of one grid, from regions in Morton order.

Under the root stand *upper* nodes of 32**3 children, *lower* nodes of 16**3, and leaves of 8**3
voxels. So a lower node is one of our regions. Where a child is absent, a *tile* gives its cell one
value. A file has the masks and tiles of all nodes, and then the leaves' voxels, each depth first
and with x running slowest.
"""

import struct
from dataclasses import dataclass, field
from itertools import chain
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import Cell
from taichi_svo.core.leaves import LEAF_HEIGHT, REGION_HEIGHT, x_major
from taichi_svo.storage.spool import Spool, Stored

_LOWER_LEVELS, _UPPER_LEVELS = REGION_HEIGHT - LEAF_HEIGHT, 5
_UPPER_HEIGHT = REGION_HEIGHT + _UPPER_LEVELS
IN_LEAF, _IN_LOWER, _IN_UPPER = map(x_major, (LEAF_HEIGHT, _LOWER_LEVELS, _UPPER_LEVELS))
_PLACE_IN_LOWER = np.argsort(_IN_LOWER)
# Only active values are stored. A byte before them says what the others are:
_ALL_BACKGROUND = b"\0"
_BY_MASK = b"\3"  # the background where a bit is set, and minus that elsewhere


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
        """For a cell no smaller than a region."""
        key, count = cell.first_key >> (3 * REGION_HEIGHT), 8 ** (cell.height - REGION_HEIGHT)
        upper, place = divmod(key, 8**_UPPER_LEVELS)
        if cell.height >= _UPPER_HEIGHT:
            self._root_tiles += range(upper, upper + count // 8**_UPPER_LEVELS)
        else:
            self._uppers.setdefault(upper, _Upper()).is_solid[place : place + count] = True

    def add_region(
        self,
        cell: Cell,
        is_solid: Array,
        keys: Array,
        values: Array,
        active: Array,
        inside: Array | None,
    ) -> None:
        """``is_solid`` flags each leaf's cell. The rest are for leaves, in `IN_LEAF` order."""
        keys = keys & (8**_LOWER_LEVELS - 1)
        is_child = np.zeros(len(is_solid), bool)
        is_child[keys] = True
        order, masks = np.argsort(_PLACE_IN_LOWER[keys]), _packed(active)
        node = self._node(is_child[_IN_LOWER], is_solid[_IN_LOWER]) + masks[order].tobytes()
        voxels = _leaf_voxels(order, masks, values[active], inside)
        upper, place = divmod(cell.key, 8**_UPPER_LEVELS)
        first, second = (
            Stored.put(self._spool, np.frombuffer(data, np.uint8)) for data in (node, voxels)
        )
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
        children, solid = _packed(is_child).tobytes(), _packed(is_solid)
        if self._solid is None:
            return children + bytes(len(solid)) + _BY_MASK + (~solid).tobytes()
        return (
            children
            + solid.tobytes()
            + _ALL_BACKGROUND
            + self._solid.tobytes() * int(is_solid.sum())
        )


def _leaf_voxels(order: Array, masks: Array, values: Array, inside: Array | None) -> bytes:
    """For each leaf in order: its mask, what the inactive voxels are, and the active values."""
    kind = _ALL_BACKGROUND if inside is None else _BY_MASK
    kinds = np.full((len(masks), 1), kind[0], np.uint8)
    heads = np.hstack([masks, kinds, *([] if inside is None else [~_packed(inside)])])
    counts = np.bitwise_count(masks).sum(axis=1, dtype=np.int64)
    ends, width = [0, *(np.cumsum(counts) * values[:1].nbytes).tolist()], heads.shape[1]
    head, body = heads.reshape(-1).data, values.reshape(-1).view(np.uint8).data
    parts = (
        (head[i * width : (i + 1) * width], body[ends[i] : ends[i + 1]]) for i in order.tolist()
    )
    return b"".join(chain.from_iterable(parts))


def _packed(flags: Array) -> Array:
    return np.packbits(flags, axis=-1, bitorder="little")


def _origin(upper_key: int) -> tuple[int, int, int]:
    return Cell(_UPPER_HEIGHT, upper_key).corner


def _in_order(upper: _Upper) -> list[tuple[Stored, Stored]]:
    return [upper.lowers[key] for key in sorted(upper.lowers, key=lambda key: Cell(0, key).corner)]
