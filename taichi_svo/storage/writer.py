"""Write a file on a second thread, while the next chunk is computed.

Taichi's Python side holds the interpreter lock while a kernel runs. So the thread gets few and
large writes, and a caller that wakes it waits until the write is under way.

Whole pages go straight to a fast disk. Filling the page cache would take a core from the kernels,
and more than that on a virtual machine that must first get the memory from its host.
"""

import os
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.storage.checksum import PieceChecksum
from taichi_svo.storage.spool import write_all

PAGE = 4096
_HUGE_PAGE = 2 << 20
_LEAST_RATE = 5e8  # bytes a second; a slower disk is better served by the cache
_GRACE_SECONDS = 0.1
_CACHED_BYTES = 16 << 20  # A file's start is cached, so a small file never waits for the disk.
_FLUSH_BYTES = 1 << 20
_QUEUED_WRITES = 2  # With two, a small chunk need not wait for the write of a large one.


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


class BackgroundWriter:
    """A writer that appends to an existing file from any position on. A few buffers take turns."""

    def __init__(self, name: str, with_checksums: bool = False) -> None:
        self.name, self._with_checksums = name, with_checksums
        self.checksums: list[PieceChecksum] = []  # of what it has written, complete after `finish`
        self._file = open(name, "r+b", buffering=0)  # noqa: SIM115
        self._direct = DirectFile(name)
        self._thread = ThreadPoolExecutor(1)
        self._writes: deque[tuple[Future[None], Array]] = deque()  # each with its buffer
        self._buffer = page_aligned(PAGE)
        # The buffer begins at the page of `_start`, and holds the file's bytes up to `_end`.
        self._start = self._end = 0

    def expect(self, size: int) -> None:
        """Map buffers for appends of this size now. A virtual machine can take long over that."""
        if size >= _FLUSH_BYTES and not self._writes:
            self._grow(size)
            self._buffer[self._used() : size : PAGE] = 0
            for spare in (page_aligned(2 * size) for _ in range(_QUEUED_WRITES)):
                self._writes.append((self._thread.submit(spare[:size:PAGE].fill, 0), spare))

    def reserve(self, size: int) -> Array:
        """Return a buffer for the file's next bytes, to be filled and then kept with `advance`."""
        self._grow(size)
        return self._buffer[self._used() :][:size]

    def advance(self, size: int) -> None:
        self._end += size
        if self._end - self._start >= _FLUSH_BYTES:
            self._submit(self._end - self._end % PAGE)

    def append(self, array: Array) -> None:
        self.reserve(array.nbytes)[:] = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        self.advance(array.nbytes)

    def seek(self, position: int) -> None:
        if position != self._end:
            self._submit(self._end)
            self._start = self._end = position

    def finish(self) -> None:
        for write, _ in self._writes:
            write.result()
        self._write(self._start, self._held(), threading.Event())
        self._start = self._end

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._direct.close()
        self._file.close()
        # A cycle of references may keep this object for long, and its buffers are large.
        self._writes.clear()
        self._buffer = page_aligned(PAGE)

    def _used(self) -> int:
        return self._end - self._start + self._start % PAGE

    def _held(self) -> Array:
        return self._buffer[self._start % PAGE :][: self._end - self._start]

    def _grow(self, size: int) -> None:
        used = self._used()
        if used + size > len(self._buffer):
            larger = page_aligned(2 * (used + size))  # Untouched pages cost nothing.
            larger[:used] = self._buffer[:used]
            self._buffer = larger

    def _submit(self, stop: int) -> None:
        """Hand over what lies before ``stop``, and move the rest to another buffer."""
        if stop == self._start:
            return
        ready, rest = np.split(self._held(), [stop - self._start])
        is_idle, under_way = all(write.done() for write, _ in self._writes), threading.Event()
        write = self._thread.submit(self._write, self._start, ready, under_way)
        self._writes.append((write, self._buffer))
        if is_idle:
            under_way.wait()
        self._buffer, self._start = self._free_buffer(), stop
        self._buffer[: len(rest)] = rest

    def _free_buffer(self) -> Array:
        if len(self._writes) <= _QUEUED_WRITES:
            return page_aligned(PAGE)
        write, buffer = self._writes.popleft()
        write.result()
        return buffer

    def _write(self, position: int, data: Array, under_way: threading.Event) -> None:
        try:
            if self._with_checksums:
                under_way.set()
                self.checksums.append(PieceChecksum(position, len(data), zlib.crc32(data.data)))
            head = -position % PAGE
            self._file.seek(position)
            if len(data) > head and (position + len(data)) % PAGE == 0:
                write_all(self._file, data[:head])
                data = data[head:]
                if self._direct.write(position + head, data, under_way.set):
                    return
            under_way.set()
            write_all(self._file, data)
        finally:
            under_way.set()
