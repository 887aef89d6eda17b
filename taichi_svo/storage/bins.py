"""Rows sorted into numbered bins, out of core, in one spool.

Each batch is stored sorted by bin, with a link for each bin that it touches:
(byte offset of the rows, row count, byte offset of that bin's previous link). Memory therefore
holds one link a bin, however many rows there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core.arrays import Array, run_starts, spans
from taichi_svo.core.budget import Budget
from taichi_svo.storage.spool import Spool

_NO_LINK = -1
_LINK_BYTES = 24
_CACHED_ROWS = 1 << 18
_MOST_CACHED_BINS = 64  # More bins would be read in pieces that are too small.
_COPIES = 16  # Whoever works on a bin may make this many copies of it.


@dataclass(frozen=True)
class Bin:
    """The rows of one bin, in the order in which they were added."""

    spool: Spool
    width: int
    dtype: DTypeLike
    count: int
    last_link: int

    def batches(self, size: int) -> Iterator[Array]:
        """Yield the rows in arrays of 1 to ``size`` rows."""
        row_bytes = self.width * np.dtype(self.dtype).itemsize
        pending: list[Array] = []
        held = 0
        for offset, count in self._places():
            for span in spans(count, size):
                length = span.stop - span.start
                if held + length > size:
                    yield _joined(pending)
                    pending, held = [], 0
                start = offset + span.start * row_bytes
                pending.append(self.spool.read(start, (length, self.width), self.dtype))
                held += length
        if pending:
            yield _joined(pending)

    def last_rows(self, most: int) -> Array:
        """Return up to ``most`` rows of the last batch that was added, which costs little."""
        if not self.count:
            return np.empty((0, self.width), self.dtype)
        offset, count, _ = self.spool.read(self.last_link, (3,), np.int64).tolist()
        return self.spool.read(offset, (min(count, most), self.width), self.dtype)

    def segments(self) -> Iterator[Array]:
        """Yield the rows that each batch added to this bin."""
        for offset, count in self._places():
            yield self.spool.read(offset, (count, self.width), self.dtype)

    def _places(self) -> list[tuple[int, int]]:
        segments = []
        link = self.last_link
        while link != _NO_LINK:
            offset, count, link = self.spool.read(link, (3,), np.int64).tolist()
            segments.append((offset, count))
        return segments[::-1]


class Bins:
    """``count`` bins of rows that have ``width`` columns."""

    def __init__(self, spool: Spool, count: int, width: int, dtype: DTypeLike) -> None:
        self._spool, self._width, self._dtype = spool, width, dtype
        self._last_links = np.full(count, _NO_LINK, np.int64)
        self.counts = np.zeros(count, np.int64)

    def add(self, numbers: Array, rows: Array) -> None:
        """Put ``rows[i]`` into bin ``numbers[i]``."""
        if not len(numbers):
            return
        numbers = numbers.astype(np.min_scalar_type(len(self.counts) - 1))  # radix-sortable
        order = np.argsort(numbers, kind="stable")
        numbers = numbers[order]
        starts = run_starts(numbers)
        self._store(rows.take(order, axis=0), numbers[starts], np.diff(starts, append=len(numbers)))

    def add_sorted(self, rows: Array, counts: Array) -> None:
        """Take rows that are in the order of their bins, given how many each bin gets."""
        if len(rows):
            touched = np.flatnonzero(counts)
            self._store(rows, touched, counts[touched].astype(np.int64))

    def _store(self, rows: Array, touched: Array, counts: Array) -> None:
        offsets = self._spool.append(rows) + (np.cumsum(counts) - counts) * rows[0].nbytes
        links = np.stack([offsets, counts, self._last_links[touched]], axis=1, dtype=np.int64)
        self._last_links[touched] = self._spool.append(links) + np.arange(len(links)) * _LINK_BYTES
        self.counts[touched] += counts

    def __getitem__(self, number: int) -> Bin:
        count, link = int(self.counts[number]), int(self._last_links[number])
        return Bin(self._spool, self._width, self._dtype, count, link)


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class Groups:
    """A store that brings rows with equal keys together.

    It takes up to ``count`` rows of ``width`` int64, the first of them a well-mixed hash.
    """

    def __init__(self, count: int, width: int, budget: Budget, for_cache: bool = True) -> None:
        for_memory = count * width * 8 * _COPIES // max(budget.total, budget.file_window)
        self._count = 1 + max(for_memory, min(count // _CACHED_ROWS, _MOST_CACHED_BINS) * for_cache)
        self._bins = Bins(Spool(budget), self._count, width, np.int64)

    def add(self, rows: Array) -> None:
        if self._count == 1:
            self._bins.add_sorted(rows, np.array([len(rows)]))
            return
        self._bins.add(((rows[:, 0] & 0xFFFFFFFF) * self._count) >> 32, rows)

    def __iter__(self) -> Iterator[Array]:
        """Yield unsorted arrays, such that all rows with the same key are in the same one."""
        for number in np.flatnonzero(self._bins.counts).tolist():
            yield from self._bins[number].batches(self._bins[number].count)

    def in_runs(self) -> Iterator[Array]:
        """Yield the same arrays as iterating does, each sorted by key."""
        return (rows.take(np.argsort(rows[:, 0]), axis=0) for rows in self)
