"""Bring rows with equal keys together, out of core."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool

_CACHED_ROWS = 1 << 18
_MOST_CACHED_BINS = 64  # More bins would be read in pieces that are too small.
_COPIES = 16  # Whoever works on a bin may make this many copies of it.


class Groups:
    """A store for up to ``count`` rows of ``width`` int64, the first of them a well-mixed hash."""

    def __init__(self, count: int, width: int, budget: Budget) -> None:
        for_memory = count * width * 8 * _COPIES // max(budget.total, budget.file_window)
        self._count = 1 + max(for_memory, min(count // _CACHED_ROWS, _MOST_CACHED_BINS))
        self._bins = Bins(Spool(budget), self._count, width, np.int64)

    def add(self, rows: Array) -> None:
        self._bins.add(((rows[:, 0] & 0xFFFFFFFF) * self._count) >> 32, rows)

    def __iter__(self) -> Iterator[Array]:
        """Yield unsorted arrays, such that all rows with the same key are in the same one."""
        for number in np.flatnonzero(self._bins.counts).tolist():
            yield from self._bins[number].batches(self._bins[number].count)

    def in_runs(self) -> Iterator[Array]:
        """Yield the same arrays as iterating does, each sorted by key."""
        return (rows.take(np.argsort(rows[:, 0]), axis=0) for rows in self)
