"""The layout of SymVox's .ssvdag and .esvdag, as docs/formats.md gives it."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, OutputError, reading
from taichi_svo.dag import format as svdag
from taichi_svo.formats.finding import require_size
from taichi_svo.storage.records import RecordFile
from taichi_svo.storage.spool import Stored

HEADER = struct.Struct("<7f2I")  # An .svdag's header begins the same way.
LEAST_DEPTH = 3
SHORT_BITS = 13
SHORT_REACH = 1 << SHORT_BITS
# These give each pointer's Morton octant and the shift of its code, in the order of the file.
SLOT_OCTANTS, CODE_SHIFTS = svdag.BIT_OF_OCTANT[::-1], 2 * np.arange(7, -1, -1)

_COUNT = np.dtype("<u4")
_LONGEST_ADDRESS = 2**29 - 2  # No more fits a reference, though the format allows twice as much.
_LEAF_BITS = morton.decode(np.arange(64)) @ [16, 4, 1]  # for each bit of a brick


def _byte_tables(targets: Array) -> Array:
    """Return tables that give, for each byte of a word and each value, its bits at ``targets``."""
    bits = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.uint64)
    tables: Array = (bits << targets.reshape(8, 1, 8).astype(np.uint64)).sum(axis=2)
    return tables


_TO_LEAF, _TO_BRICK = _byte_tables(_LEAF_BITS), _byte_tables(np.argsort(_LEAF_BITS))


def _permuted(words: Array, tables: Array) -> Array:
    columns = np.ascontiguousarray(words).view(np.uint8).reshape(-1, 8).T
    moved = np.zeros(columns.shape[1], np.uint64)
    for table, column in zip(tables, columns, strict=True):
        moved |= table.take(column)
    return moved


def leaves_of(bricks: Array) -> Array:
    return _permuted(bricks, _TO_LEAF)


def bricks_of(leaves: Array) -> Array:
    return _permuted(leaves, _TO_BRICK)


def check_address(address: int) -> None:
    if address > _LONGEST_ADDRESS:
        raise OutputError(
            "A level of the DAG outgrows .ssvdag's pointers. Use .svdag, or a smaller grid."
        )


def write_arrays(file: BinaryIO, inner: Sequence[list[Stored]], leaves: list[Stored]) -> int:
    """Write the arrays, and return the first one's length. ``inner`` has each level's pieces."""
    ends = np.cumsum([sum(map(len, pieces)) for pieces in inner])
    padding = np.zeros(-ends[-1] % 4, np.uint16)  # SymVox's viewer uploads four at a time.
    length, leaf_bytes = int(ends[-1]) + len(padding), 8 * sum(map(len, leaves))
    svdag.check_size(max(length, leaf_bytes))
    file.write(np.array(length, _COUNT).data)
    for piece in (piece for pieces in inner for piece in pieces):
        file.write(piece.load().data)
    file.write(padding.tobytes() + np.array(leaf_bytes, _COUNT).tobytes())
    for piece in leaves:
        file.write(piece.load().data)
    file.write(np.array([len(inner), 0, *ends[:-1]], _COUNT).data)
    return length


@dataclass
class Arrays:
    inner: RecordFile
    leaves: RecordFile
    level_starts: list[int]

    @classmethod
    def read(cls, path: Path, depth: int) -> "Arrays":
        with reading(path):
            size = path.stat().st_size
        position, arrays = HEADER.size, []
        for dtype, unit in (("<u2", 2), ("<u8", 1), ("<u4", 4)):
            if position + _COUNT.itemsize > size:
                raise InputError(f"{path}: truncated. Copy or build it again.")
            length = unit * int(RecordFile(path, _COUNT, 1, position).read(0, 1)[0])
            position += _COUNT.itemsize
            arrays.append(RecordFile(path, dtype, length // np.dtype(dtype).itemsize, position))
            position += length
        require_size(path, position, path)
        inner, leaves, starts = arrays
        found = starts.read(0, min(starts.count, depth)).tolist()
        is_sound = len(found) == depth - 2 > 0 and found == sorted(found) and found[0] == 0
        if not (is_sound and found[-1] <= inner.count > 0):
            raise InputError(f"{path}: damaged: its table of levels is wrong. Build it again.")
        return cls(inner, leaves, found)
