"""The headers and the node layout of .svdag (as SymVox defines it) and of our .svdagdata."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, OutputError, reading
from taichi_svo.core.grid import MAX_DEPTH, Cube

DATA_ENDING = "data"  # after the DAG's own extension
PAYLOAD = np.dtype(("<f4", 6))
MAX_WORDS = 2**32 - 1
LEAST_WORDS_PER_NODE = 4  # on average, where a surface passes through

# A child's bit is 4x + 2y + z, where its Morton octant is x + 2y + 4z. Both tables are involutions.
BIT_OF_OCTANT = np.array([0, 4, 2, 6, 1, 5, 3, 7])
_MASK_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
SWAP_AXES = (_MASK_BITS << BIT_OF_OCTANT).sum(axis=1).astype(np.uint8)
# By mask and octant, this is a pointer's offset in its node. They run from the highest bit down.
POINTER_SLOTS = np.bitwise_count(np.arange(256)[:, None] >> BIT_OF_OCTANT)


def child_masks(children: Array) -> Array:
    """Return a byte for each row of eight, with a bit for each entry that is not zero."""
    return np.packbits(children.reshape(-1) != 0, bitorder="little")


def pack_nodes(children: Array, child_level_start: int) -> Array:
    """Return the words of nodes whose (n, 8) children are 0 or 1 plus an offset in their level."""
    nodes = np.empty((len(children), 9), np.uint32)
    nodes[:, 1:] = children.take(BIT_OF_OCTANT[::-1], axis=1)
    nodes[:, 0] = 1
    present = nodes != 0
    nodes += np.uint32(child_level_start - 1)
    nodes[:, 0] = SWAP_AXES.take(child_masks(children))
    return nodes.reshape(-1).compress(present.reshape(-1))


def check_size(words: int, name: object = None) -> None:
    if words > MAX_WORDS:
        subject = f"{name}: the DAG" if name else "The DAG"
        raise OutputError(
            f"{subject} outgrows the 32-bit offsets of .svdag (16 GiB). "
            "Use a smaller grid, or build the model in pieces with --bounds."
        )


def _unpack(path: Path, layout: struct.Struct) -> tuple[bytes | float | int, ...]:
    with reading(path), path.open("rb") as file:
        data = file.read(layout.size)
    if len(data) < layout.size:
        raise InputError(f"{path}: truncated within its header. Copy or build it again.")
    return layout.unpack(data)


@dataclass(frozen=True)
class Header:
    FORMAT: ClassVar = struct.Struct("<7f4I")

    cube: Cube
    depth: int
    nodes: int
    words: int

    def encode(self) -> bytes:
        low, side = self.cube.origin, self.cube.side
        high = (corner + side for corner in low)
        return self.FORMAT.pack(*low, *high, side, self.depth, self.nodes, self.words, self.words)

    @classmethod
    def read(cls, path: Path, has_words: bool = True) -> "Header":
        """Read and check a header. That of an .ssvdag ends before the two counts of words."""
        values = _unpack(path, cls.FORMAT)
        box = np.array(values[:7], np.float64)
        depth, nodes, _, words = map(int, values[7:])
        side, words = float(box[6]), words if has_words else nodes
        if not (1 <= depth <= MAX_DEPTH and 1 <= nodes <= words and 0 < side < math.inf):
            raise InputError(
                f"{path}: has no valid .svdag header. Check that it is the right file."
            )
        if not np.isfinite(box).all():
            raise InputError(f"{path}: its bounding box is not finite. Build it again.")
        # SymVox stores the model's own box, and centres the cube on it.
        low, high = box[:3], box[3:6]
        is_cube = np.allclose(high - low, side, rtol=0, atol=2.0**-22 * np.abs(box).max())
        return cls(Cube.at(low if is_cube else (low + high - side) / 2, side), depth, nodes, words)


@dataclass(frozen=True)
class DataHeader:
    FORMAT: ClassVar = struct.Struct("<8sIIQQ")
    MAGIC: ClassVar = b"SVDAGDAT"
    RAW: ClassVar = 1  # the versions
    COMPACT: ClassVar = 2

    levels: bool  # The tree had inner payloads. They are means, and so are not stored.
    voxels: int
    words: int  # the length of its .svdag, or of its .ssvdag's first array
    is_compact: bool = False

    def encode(self) -> bytes:
        version = self.COMPACT if self.is_compact else self.RAW
        return self.FORMAT.pack(self.MAGIC, version, self.levels, self.voxels, self.words)

    @classmethod
    def read(cls, path: Path) -> "DataHeader":
        magic, version, flags, voxels, words = _unpack(path, cls.FORMAT)
        if magic != cls.MAGIC or version not in (cls.RAW, cls.COMPACT):
            raise InputError(
                f"{path}: is not a version 1 or 2 .svdagdata file. Try a newer taichi-svo."
            )
        return cls(bool(int(flags) & 1), int(voxels), int(words), version == cls.COMPACT)
