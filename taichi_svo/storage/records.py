"""Fixed-size records in a file, read without keeping more than a window of it resident."""

import math
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.arrays import Array, run_starts
from taichi_svo.errors import InputError, reading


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
    """Gathers records by index, mapping at most ``window_bytes`` of their file at a time."""

    def __init__(self, records: RecordFile, window_bytes: int) -> None:
        self._records = records
        self._dtype = np.dtype(records.dtype)
        self._window_size = max(1, window_bytes // self._dtype.itemsize)
        self._window_count = math.ceil(records.count / self._window_size)
        self._mapped: tuple[int, Array] | None = None

    @classmethod
    def of_scratch(
        cls, file: BinaryIO, dtype: DTypeLike, count: int, window_bytes: int
    ) -> "RandomAccess":
        """Takes over an open temporary file, and closes it when dropped."""
        access = cls(RecordFile(Path("scratch file"), dtype, count, 0, file), window_bytes)
        weakref.finalize(access, file.close)
        return access

    def take(self, indices: Array) -> Array:
        """The records at ``indices``, a 1-D array that the caller has checked for range."""
        if self._window_count == 1:
            return self._window(0).take(indices, axis=0)
        windows = indices // self._window_size
        within = indices - windows * self._window_size
        if len(indices) and windows.min() == windows.max():
            return self._window(int(windows[0])).take(within, axis=0)
        windows = windows.astype(np.min_scalar_type(self._window_count))
        order = np.argsort(windows, kind="stable")
        result: Array = np.empty(len(indices), self._dtype)
        for group in np.split(order, run_starts(windows[order]))[1:]:
            result[group] = self._window(int(windows[group[0]])).take(within[group], axis=0)
        return result

    def _window(self, number: int) -> Array:
        if self._mapped is None or self._mapped[0] != number:
            self._mapped = None  # unmap first: mapped pages count as resident
            start = number * self._window_size
            length = min(self._window_size, self._records.count - start)
            offset = self._records.offset + start * self._dtype.itemsize
            file = self._records.unnamed or self._records.path
            with reading(self._records.path):
                mapped = np.memmap(file, self._dtype, "r", offset, (length,))
            self._mapped = number, np.asarray(mapped)
        return self._mapped[1]
