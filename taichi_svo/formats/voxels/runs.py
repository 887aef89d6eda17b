"""What .binvox and .moctree share: a text header, then (value, count) byte pairs."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.errors import InputError, reading
from taichi_svo.core.grid import MAX_DEPTH
from taichi_svo.storage.records import RecordFile

LONGEST_RUN = 255
_PAIRS_AT_ONCE = 1 << 14
_MOST_PAIRS = 1 << 20
_MAX_HEADER_BYTES = 1 << 16


@dataclass
class RunFile:
    """A cube of ``size**3`` cells, whose runs have been counted."""

    path: Path
    size: int
    fields: dict[str, list[str]]
    pairs: RecordFile

    @classmethod
    def open(cls, path: Path, magic: str) -> "RunFile":
        with reading(path), path.open("rb") as file:
            start, length = file.read(_MAX_HEADER_BYTES), path.stat().st_size
        end = re.search(rb"(?i)[\r\n][ \t]*data[ \t]*(\r\n|\n|\r)", start)
        text = start[: end.start() if end else 0].decode("utf-8-sig", "replace").lower()
        lines = (re.sub(r"(?<=\S)\s+#.*", "", line).split() for line in text.splitlines())
        fields = {words[0]: words[1:] for words in lines if words}
        if end is None or fields.get(magic) != ["1"]:
            raise InputError(f"{path}: has no '{magic} 1' header. Check that it is the right file.")
        pairs = RecordFile(path, np.dtype(("u1", 2)), (length - end.end()) // 2, end.end())
        found = cls(path, 0, fields, pairs)
        size, *others = found.numbers("dim", 3)
        if others != [size, size] or not (size.is_integer() and 1 <= size <= 1 << MAX_DEPTH):
            raise InputError(f"{path}: 'dim' must be three equal whole numbers. Pad it to a cube.")
        found.size = int(size)
        cells = sum(int(block[:, 1].sum(dtype=np.int64)) for block in found._blocks())
        if cells != found.size**3:
            raise InputError(
                f"{path}: truncated or damaged: it covers {cells:,} of {found.size**3:,} cells."
            )
        return found

    def numbers(self, keyword: str, count: int, default: str = "") -> list[float]:
        try:
            numbers = [float(word) for word in self.fields.get(keyword, default.split())]
        except ValueError:
            numbers = []
        if len(numbers) != count or not all(abs(number) < 1e30 for number in numbers):
            raise InputError(f"{self.path}: '{keyword}' needs {count} finite number(s).")
        return numbers

    def cells(self, size: int) -> Iterator[Array]:
        """The cells as booleans, ``size`` at a time; the last array may be shorter."""
        waiting: list[Array] = []
        held = 0
        for block in self._blocks():
            waiting.append(np.repeat(block[:, 0] != 0, block[:, 1]))
            held += len(waiting[-1])
            if held >= size:
                cells = np.concatenate(waiting)
                held %= size
                yield from cells[: len(cells) - held].reshape(-1, size)
                waiting = [cells[len(cells) - held :]]
        if held:
            yield np.concatenate(waiting)

    def _blocks(self) -> Iterator[Array]:
        return (self.pairs.read(s.start, s.stop) for s in spans(self.pairs.count, _PAIRS_AT_ONCE))


class RunWriter:
    """Encodes cells. The runs are the longest possible, however the cells arrive."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._value, self._length = 0, 0

    def add_runs(self, lengths: Array) -> None:
        """Add runs that are empty and set in turn. Only the first and last may have no cells."""
        first, lengths = int(lengths[0] == 0), np.trim_zeros(lengths).astype(np.int64)
        if not len(lengths):
            return
        if first == self._value:
            lengths[0] += self._length
        elif self._length:
            first, lengths = self._value, np.append(self._length, lengths)
        self._write(first, lengths[:-1])
        self._value, self._length = (first + len(lengths) - 1) % 2, int(lengths[-1])

    def finish(self) -> None:
        self._write(self._value, np.array([self._length]))

    def _write(self, first: int, lengths: Array) -> None:
        """Each run becomes some pairs of the greatest length, and one with the rest."""
        whole = (lengths - 1) // LONGEST_RUN
        if len(lengths) > 1 and whole.sum() > _MOST_PAIRS:
            half = len(lengths) // 2
            self._write(first, lengths[:half])
            self._write((first + half) % 2, lengths[half:])
            return
        while whole.sum() > _MOST_PAIRS:
            self._file.write(bytes([first, LONGEST_RUN]) * _MOST_PAIRS)
            lengths, whole = lengths - LONGEST_RUN * _MOST_PAIRS, whole - _MOST_PAIRS
        values = np.zeros(len(lengths), "<u2")
        values[1 - first :: 2] = 1
        pairs = (values | LONGEST_RUN << 8).repeat(whole + 1)
        rests = (lengths - whole * LONGEST_RUN).astype("<u2")
        pairs[np.cumsum(whole + 1) - 1] = values | rests << 8
        self._file.write(pairs.data)


def least_size(grid_size: int) -> int:
    return 2 * math.ceil(grid_size**3 / LONGEST_RUN)
