"""Arrays for random access, which may be larger than the memory limit.

A `RowTable` has rows that are appended and then gathered by index, such as the vertices of a mesh.
"""

import mmap
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import MEGABYTE, Budget
from taichi_svo.core.mesh import PerCorner
from taichi_svo.storage.records import RandomAccess, RecordFile
from taichi_svo.storage.spool import read_array, write_all, writing_scratch

_ROWS_AT_ONCE = 1 << 16
_LEAST_BLOCK_BITS = 3
_CACHED_TRIANGLES = 1 << 13


@dataclass(frozen=True)
class Excerpt(PerCorner):
    """Some rows of a table in a file. About six corners share a vertex, and each is read once."""

    rows: Array = field(kw_only=True)  # which they are, ascending

    @property
    def places(self) -> Array:
        assert self.indices is not None
        return self.indices


def _rows_and_places(indices: Array, row_count: int) -> tuple[Array, Array]:
    """Return ascending rows and places among them, with ``rows[places] == indices``.

    Most meshes use neighbouring rows together. Whole blocks of those are then taken, which needs no
    sorting. With blocks of 2, the indices 9 2 8 give the rows 2 3 8 9 and the places 3 0 2.
    """
    bits = max(_LEAST_BLOCK_BITS, (row_count // (4 * indices.size)).bit_length())
    pieces = list(spans(len(indices), _CACHED_TRIANGLES))
    is_used = np.zeros((row_count >> bits) + 1, bool)
    for piece in pieces:
        is_used[np.right_shift(indices[piece], bits, dtype=np.intp)] = True
    used = np.flatnonzero(is_used)
    if len(used) << bits > indices.size:
        rows, places = np.unique(indices, return_inverse=True)
        return rows, places.astype(np.int32).reshape(indices.shape)
    moves = np.empty(len(is_used), np.int32)  # from the rows of each block to their places
    moves[used] = (np.arange(len(used)) - used) << bits
    rows = ((used << bits)[:, None] + np.arange(1 << bits)).reshape(-1)
    places = indices.astype(np.int32)
    for piece in pieces:
        places[piece] += moves.take(np.right_shift(indices[piece], bits, dtype=np.intp))
    return rows[: np.searchsorted(rows, row_count)], places


class RowTable:
    """A table that is in memory while it fits in ``room`` bytes, and then in an unnamed file."""

    def __init__(self, width: int, dtype: type[np.generic], budget: Budget, room: int) -> None:
        self._row, self._budget, self._room = np.dtype((dtype, (width,))), budget, room
        self._rows: Array = np.empty(0, self._row)  # with spare ones at the end
        self._file: BinaryIO | None = None
        self._access: RandomAccess | None = None
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    @property
    def width(self) -> int:
        return int(self._row.shape[0])

    @property
    def in_memory(self) -> bool:
        return self._file is None

    def expect(self, count: int) -> "RowTable":
        """Make room for this many rows in all. No view of the rows may be in use."""
        if self._file is None and count * self._row.itemsize > self._room:
            self._file = tempfile.TemporaryFile(dir=self._budget.temp_dir, buffering=0)  # noqa: SIM115
            self._write(self._rows[: self._count])
            self._rows = np.empty(0, self._row)
        elif self._file is None and not self._count:
            self._rows = np.empty(max(count, len(self._rows)), self._row)
        elif self._file is None and count > len(self._rows):
            # The array is resized in place, so that there never are two copies.
            self._rows.resize((count + count // 8, *self._row.shape), refcheck=False)
        return self

    def append(self, rows: Array) -> None:
        stop = self._count + len(rows)
        if self._file is not None or stop > len(self._rows):
            self.expect(stop)
        if self._file is None:
            self._rows[self._count : stop] = rows
        else:
            self._write(np.ascontiguousarray(rows, self._row.base))
        self._count, self._access = stop, None

    def read(self, span: slice) -> Array:
        if self._file is None:
            return self._rows[span]
        shape = (span.stop - span.start, *self._row.shape)
        return read_array(self._file, span.start * self._row.itemsize, shape, self._row.base)

    def batches(self) -> Iterator[Array]:
        return map(self.read, spans(self._count, _ROWS_AT_ONCE))

    def mapped(self, function: Callable[[Array], Array]) -> "RowTable":
        """Return a table of the same kind, with each batch of rows passed through a function."""
        table = RowTable(self.width, self._row.base.type, self._budget, self._room)
        table.expect(self._count)
        for rows in self.batches():
            table.append(function(rows))
        return table

    def take(self, indices: Array) -> Array:
        """Return the rows at ``indices``, which the caller has checked for range."""
        if self._file is None:
            return self._rows.take(indices, axis=0)
        if (access := self._access) is None:
            records = RecordFile(Path("scratch file"), self._row, self._count, unnamed=self._file)
            self._access = access = RandomAccess(records, self._room)
        return access.take(indices.reshape(-1)).reshape(*indices.shape, *self._row.shape)

    def per_corner(self, indices: Array, beside: PerCorner | None = None) -> PerCorner:
        """Gather rows for (n, 3) indices. ``beside`` is another table's result for them, if any."""
        if self._file is not None:
            if isinstance(beside, Excerpt):
                return Excerpt(self.take(beside.rows), beside.indices, rows=beside.rows)
            rows, places = _rows_and_places(indices, self._count)
            return Excerpt(self.take(rows), places, rows=rows)
        if len(self._rows) > self._count:
            self._rows = self._rows[: self._count]
        return PerCorner(self._rows, indices)

    def _write(self, rows: Array) -> None:
        assert self._file is not None
        with writing_scratch(self._budget):
            write_all(self._file, rows)


def large_zeros(count: int, dtype: DTypeLike, budget: Budget) -> Array:
    """Return zeros in memory or, beyond the budget's share, in a scratch file that is mapped."""
    size = count * np.dtype(dtype).itemsize
    if size <= budget.spool:
        return np.zeros(count, dtype)
    with writing_scratch(budget), tempfile.TemporaryFile(dir=budget.temp_dir, buffering=0) as file:
        # The zeros are written out, or a full disk would later end the process without a word.
        for span in spans(size, MEGABYTE):
            write_all(file, bytes(span.stop - span.start))
        return np.asarray(np.memmap(file, dtype, "r+", shape=(count,)))


def release_pages(*arrays: Array) -> None:
    """Stop those of these `large_zeros` that are mapped from taking memory, until next used."""
    for array in arrays:
        owner: object = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            owner.madvise(mmap.MADV_DONTNEED)
