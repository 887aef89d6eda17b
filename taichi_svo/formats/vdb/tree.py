"""The nodes of one grid, from branches in Morton order.

Under the root stand *upper* nodes of 32**3 children, *lower* nodes of 16**3, and leaves of 8**3
voxels. So a lower node is one of our branches. Where a child is absent, a *tile* gives its cell one
value. A file has the masks and tiles of all nodes, and then the leaves' voxels, each depth first
and with x running slowest.

Only *active* voxels have values in the file. Each leaf has, with x running slowest:

    a mask of the active voxels | what the others are | for `BY_MASK`, a second mask | the values
"""

import struct
from dataclasses import dataclass, field
from itertools import chain
from typing import BinaryIO, NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import Cell
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT, Leaves, x_major
from taichi_svo.formats.vdb import kernels
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spool import Spool, Stored

IN_LEAF, IN_LOWER = x_major(LEAF_HEIGHT).astype(np.int32), x_major(BRANCH_HEIGHT - LEAF_HEIGHT)
_PLACE_IN_LOWER = np.argsort(IN_LOWER)
# These flags say what the inactive voxels of a leaf, or the inactive tiles of a node, are.
ALL_BACKGROUND = b"\0"
BY_MASK = b"\3"  # the background where a bit is set, and minus that elsewhere
_UPPER_LEVELS = 5
_UPPER_HEIGHT = BRANCH_HEIGHT + _UPPER_LEVELS
_IN_UPPER = x_major(_UPPER_LEVELS)


class EncodedLeaves(NamedTuple):
    keys: Array
    masks: Array  # (n, 64) uint8, of the active voxels. This and the next are in the file's order.
    voxels: Array  # uint8


def encode_dense(keys: Array, values: Array, active: Array, inside: Array | None) -> EncodedLeaves:
    """Encode leaves from (n, 512, ...) values and (n, 512) flags, both in `IN_LEAF` order."""
    order, masks = _file_order(keys), packed(active)
    kinds = np.full((len(keys), 1), (ALL_BACKGROUND if inside is None else BY_MASK)[0], np.uint8)
    heads = np.hstack([masks, kinds, *([] if inside is None else [~packed(inside)])])
    kept = values.reshape(-1, *values.shape[2:]).compress(active.reshape(-1), axis=0)
    sizes = np.bitwise_count(masks.view(np.uint64)).sum(axis=1, dtype=np.int64) * kept[:1].nbytes
    ends, body = np.cumsum(sizes), kept.reshape(-1).view(np.uint8).data
    places = map(slice, (ends - sizes)[order].tolist(), ends[order].tolist())
    parts = zip(heads[order], map(body.__getitem__, places), strict=True)
    return EncodedLeaves(keys, masks[order], np.frombuffer(b"".join(chain(*parts)), np.uint8))


def encode_field(leaves: Leaves, distances: Array, cpu: Device | None) -> EncodedLeaves:
    """Encode a field's leaves with a kernel, or several times slower with NumPy if no ``cpu``."""
    count = len(leaves.keys)
    if cpu is None or not count:
        values = leaves.dense(distances, np.inf).take(IN_LEAF, axis=1)
        return encode_dense(leaves.keys, values, np.isfinite(values), values == -np.inf)
    order, listed = _file_order(leaves.keys), np.bitwise_count(leaves.masks).reshape(-1)
    starts = np.cumsum(listed, dtype=np.int32) - listed
    actives = np.add.reduceat(distances > -np.inf, starts[::8], dtype=np.int16)
    sizes, places = kernels.HEAD_BYTES + 4 * actives[order], np.empty(count, np.int32)
    places[order] = np.cumsum(sizes) - sizes
    masks, voxels = np.empty((count, kernels.MASK_BYTES), np.uint8), np.empty(sizes.sum(), np.uint8)
    cpu.launch(
        kernels.encode_leaves,
        count=count,
        bricks=cpu.upload(leaves.masks),
        starts=starts,
        distances=cpu.upload(distances).view(np.int32),
        morton_keys=IN_LEAF,
        places=places,
        masks=masks.reshape(-1),
        encoded=voxels,
    )
    voxels[places + kernels.MASK_BYTES] = BY_MASK[0]
    return EncodedLeaves(leaves.keys, masks[order], voxels)


def packed(flags: Array) -> Array:
    return np.packbits(flags, axis=-1, bitorder="little")


def _file_order(keys: Array) -> Array:
    return np.argsort(_PLACE_IN_LOWER[keys % len(IN_LOWER)])


@dataclass
class _Upper:
    """An upper node, whose children are numbered in Morton order."""

    is_solid: Array = field(default_factory=lambda: np.zeros(8**_UPPER_LEVELS, bool))
    lowers: dict[int, tuple[Stored, Stored]] = field(default_factory=dict)  # masks, and voxels


class VdbTree:
    """A grid's tree. A solid cell is a tile: active at ``solid``, else inactive at -background."""

    def __init__(self, background: Array, spool: Spool, solid: Array | None = None) -> None:
        self._background, self._spool, self._solid = background, spool, solid
        self._uppers: dict[int, _Upper] = {}
        self._root_tiles: list[int] = []

    def add_solid(self, cell: Cell) -> None:
        """Add a solid cell, which must be no smaller than a branch."""
        key, count = cell.first_key >> (3 * BRANCH_HEIGHT), 8 ** (cell.height - BRANCH_HEIGHT)
        upper, place = divmod(key, 8**_UPPER_LEVELS)
        if cell.height >= _UPPER_HEIGHT:
            self._root_tiles += range(upper, upper + count // 8**_UPPER_LEVELS)
        else:
            self._uppers.setdefault(upper, _Upper()).is_solid[place : place + count] = True

    def add_branch(self, cell: Cell, is_solid: Array, leaves: EncodedLeaves) -> None:
        """Add a lower node. ``is_solid`` flags its solid leaf cells, in Morton order."""
        is_child = np.zeros(len(is_solid), bool)
        is_child[leaves.keys % len(is_child)] = True
        node = self._node(is_child[IN_LOWER], is_solid[IN_LOWER]) + leaves.masks.tobytes()
        upper, place = divmod(cell.key, 8**_UPPER_LEVELS)
        first = Stored.put(self._spool, np.frombuffer(node, np.uint8))
        second = Stored.put(self._spool, leaves.voxels)
        self._uppers.setdefault(upper, _Upper()).lowers[place] = first, second

    def write_nodes(self, file: BinaryIO) -> None:
        file.write(struct.pack("<i", 1) + self._background.tobytes())  # A leaf has one buffer.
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
        """Encode a node as its mask of children, its mask of active tiles, and their values."""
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
