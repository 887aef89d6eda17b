"""Fixed-size records in a file, read without keeping more than a window of it resident."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.errors import InputError, reading

_STRETCH_BYTES = 2 << 20  # the most that one page fault maps


@dataclass
class RecordFile:
    """``count`` records of ``dtype``, from byte ``offset`` of a file on."""

    path: Path
    dtype: DTypeLike
    count: int
    offset: int = 0
    unnamed: BinaryIO | None = None  # a scratch file to map instead of the path

    def read(self, start: int, stop: int) -> Array:
        dtype = np.dtype(self.dtype)
        records = np.empty(stop - start, dtype)
        with reading(self.path), self.path.open("rb") as file:
            file.seek(self.offset + start * dtype.itemsize)
            if file.readinto(records.reshape(-1).view(np.uint8).data) != records.nbytes:
                raise InputError(f"{self.path}: ends early. Was it changed while being read?")
        return records


class RandomAccess:
    """A reader of records by index, which keeps at most ``window_bytes`` of their file resident.

    The file is mapped whole, and mapped anew to drop its pages when too many were touched.
    """

    def __init__(self, records: RecordFile, window_bytes: int) -> None:
        self._records = records
        self._dtype = np.dtype(records.dtype)
        self._stretch_bytes = min(_STRETCH_BYTES, window_bytes)
        self._room = window_bytes // self._stretch_bytes
        self._fits = records.count * self._dtype.itemsize <= window_bytes
        self._touched = np.zeros(self._stretch_of(records.count) + 1, bool)
        self._mapped: Array | None = None

    def take(self, indices: Array) -> Array:
        """Return the records at ``indices``, a 1-D array that the caller has checked for range."""
        if self._fits:
            return self._mapping().take(indices, axis=0)
        stretches = self._stretch_of(indices.astype(np.int64, copy=False))
        wanted = np.zeros_like(self._touched)
        wanted[stretches] = True
        if np.count_nonzero(wanted) <= self._room:
            return self._take_within(wanted, indices)
        turn_of = ((np.cumsum(wanted) - 1) // self._room).astype(np.min_scalar_type(len(wanted)))
        turns = turn_of.take(stretches)

        def by_turn(chosen: Array, their_turns: Array) -> Array:
            groups = np.split(chosen, run_starts(their_turns))[1:]
            pieces = [self._take_within(wanted & (turn_of == n), g) for n, g in enumerate(groups)]
            return np.concatenate(pieces, dtype=self._dtype.base)

        if (turns[1:] >= turns[:-1]).all():
            return by_turn(indices, turns)
        order = np.argsort(turns, kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return by_turn(indices.take(order), turns.take(order)).take(places, axis=0)

    def _stretch_of(self, index: Any) -> Any:
        return (index * self._dtype.itemsize + self._records.offset) // self._stretch_bytes

    def _take_within(self, stretches: Array, indices: Array) -> Array:
        self._touched |= stretches
        if np.count_nonzero(self._touched) > self._room:
            self._touched, self._mapped = stretches, None
        return self._mapping().take(indices, axis=0)

    def _mapping(self) -> Array:
        if (mapped := self._mapped) is None:  # Another thread may drop the mapping at any time.
            records = self._records
            with reading(records.path):
                file, shape = records.unnamed or records.path, (records.count,)
                mapped = np.asarray(np.memmap(file, self._dtype, "r", records.offset, shape))
            self._mapped = mapped
        return mapped
