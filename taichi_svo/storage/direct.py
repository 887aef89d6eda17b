"""Write whole pages straight to a fast disk.

Filling the page cache takes a core from the kernels, and more than that on a virtual machine that
must first get the memory from its host.
"""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.storage.spool import write_all

PAGE = 4096
_HUGE_PAGE = 2 << 20
_LEAST_RATE = 5e8  # bytes a second; a slower disk is better served by the cache
_GRACE_SECONDS = 0.1
_CACHED_BYTES = 16 << 20  # A file's start is cached, so a small file never waits for the disk.


def page_aligned(size: int) -> Array:
    """Allocate aligned bytes. A large buffer lies in huge pages, for far fewer disk requests."""
    unit = _HUGE_PAGE if size >= _HUGE_PAGE // 2 else PAGE
    size += -size % unit
    memory = np.empty(size + unit, np.uint8)  # From 4 MB on, NumPy asks Linux for huge pages.
    return memory[-memory.ctypes.data % unit :][:size]


class DirectFile:
    """A file written past the page cache, until the system refuses or the disk proves slow."""

    def __init__(self, name: str) -> None:
        self._file: BinaryIO | None = None
        self._credit = _GRACE_SECONDS
        if flag := getattr(os, "O_DIRECT", 0):
            with suppress(OSError):
                self._file = os.fdopen(os.open(name, os.O_WRONLY | flag), "wb", buffering=0)

    def write(self, position: int, pages: Array, announce: Callable[[], None]) -> bool:
        """Return whether the pages were written. ``announce`` is called just before the write."""
        if self._file is None or position + len(pages) <= _CACHED_BYTES:
            return False
        try:
            self._file.seek(position)
            announce()
            started = time.perf_counter()
            write_all(self._file, pages)
        except OSError:  # A real fault will show again in the ordinary write.
            self.close()
            return False
        self._credit += len(pages) / _LEAST_RATE - (time.perf_counter() - started)
        if self._credit < 0:
            self.close()
        return True

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
