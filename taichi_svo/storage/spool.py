"""Append-only scratch storage that moves from memory to a file when it grows."""

import bisect
import math
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import writing

_MOST_READ_BYTES = 1 << 30  # macOS refuses to read 2 GB at once.
_seeking = threading.Lock()


class Spool:
    """Arrays stored end to end. Its file has no name, so even a killed process leaves none."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._starts: list[int] = []
        self._pieces: list[Array] = []
        self._file: BinaryIO | None = None
        self.size = 0

    def append(self, array: Array) -> int:
        """Store an array, which must not change afterwards, and return its byte offset."""
        offset = self.size
        self._starts.append(offset)
        self._pieces.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        self.size += array.nbytes
        if self._file is not None or self.size > self._budget.spool:
            self._spill()
        return offset

    def read(self, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Read all or part of one appended array. Do not write to the result."""
        if self._file is not None:
            return read_array(self._file, offset, shape, dtype)
        size = math.prod(shape) * np.dtype(dtype).itemsize
        piece = bisect.bisect_right(self._starts, offset) - 1
        start = offset - self._starts[piece]
        return self._pieces[piece][start : start + size].view(dtype).reshape(shape)

    def close(self) -> None:
        self._pieces.clear()
        if self._file is not None:
            self._file.close()

    def __del__(self) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the bytes themselves, since a file without a name cannot be opened elsewhere."""
        if self._file is None:
            return self.__dict__
        whole = self.read(0, (self.size,), np.uint8)
        return self.__dict__ | {"_file": None, "_starts": [0], "_pieces": [whole]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self._budget.temp_dir and not self._budget.temp_dir.is_dir():
            self._budget = Budget(self._budget.total)
        if self.size > self._budget.spool:
            self._spill()

    def _open(self) -> BinaryIO:
        return tempfile.TemporaryFile(dir=self._budget.temp_dir, buffering=0)

    def _spill(self) -> None:
        with writing_scratch(self._budget):
            self._file = self._file or self._open()
            self._file.seek(self._starts[0])
            for piece in self._pieces:
                write_all(self._file, piece)
        self._starts.clear()
        self._pieces.clear()


class SharedSpool(Spool):
    """A spool in a named file. A pickled copy reads that file from another process."""

    def __init__(self, path: Path) -> None:
        super().__init__(Budget(0, path.parent))
        self._path = path

    @classmethod
    def within(cls, folder: Path) -> "SharedSpool":
        spool = cls(folder / f"spool-{os.urandom(16).hex()}")
        spool._file = spool._path.open("x+b", buffering=0)
        return spool

    def __reduce__(self) -> tuple[type["SharedSpool"], tuple[Path]]:
        return SharedSpool, (self._path,)

    def seal(self) -> None:
        """End the writing. A network file system shows a file to others once it is closed."""
        self.close()
        self._file = None

    def read(self, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        if self._file is not None:
            return super().read(offset, shape, dtype)
        # The file is reopened each time: a large cluster has more than a process may keep open.
        with open(self._path, "rb", buffering=0) as file:
            return read_array(file, offset, shape, dtype)


@dataclass
class Stored:
    """The place of one array in a spool."""

    spool: Spool
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    @classmethod
    def put(cls, spool: Spool, array: Array) -> "Stored":
        return cls(spool, spool.append(array), array.shape, array.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def load(self) -> Array:
        return self.spool.read(self.offset, self.shape, self.dtype)

    def rows(self, start: int, stop: int) -> Array:
        row = self.shape[1:]
        offset = self.offset + start * math.prod(row) * self.dtype.itemsize
        return self.spool.read(offset, (stop - start, *row), self.dtype)

    def batches(self, size: int) -> Iterator[Array]:
        return (self.rows(span.start, span.stop) for span in spans(len(self), size))


def writing_scratch(budget: Budget) -> AbstractContextManager[None]:
    return writing(f"Scratch file in {budget.temp_dir or tempfile.gettempdir()}")


def read_array(file: BinaryIO, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    data = np.empty(math.prod(shape) * np.dtype(dtype).itemsize, np.uint8)
    rest = data.data
    while rest:
        if not (size := _read_into(file, rest, offset + len(data) - len(rest))):
            raise OSError("a scratch file ends early")
        rest = rest[size:]
    return data.view(dtype).reshape(shape)


def _read_into(file: BinaryIO, target: memoryview, offset: int) -> int:
    """Read at an offset, not relying on the position, which threads and forked processes share."""
    if hasattr(os, "preadv"):
        return os.preadv(file.fileno(), [target[:_MOST_READ_BYTES]], offset)
    with _seeking:
        position = file.tell()
        file.seek(offset)
        size: int = file.readinto(target)  # type: ignore[attr-defined]
        file.seek(position)
    return size


def write_all(file: BinaryIO, data: Array | bytes) -> None:
    """Write to an unbuffered file, which may take less than it is given."""
    rest = memoryview(data if isinstance(data, bytes) else data.reshape(-1).view(np.uint8).data)
    while rest:
        rest = rest[file.write(rest) :]
