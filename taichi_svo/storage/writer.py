"""Write a file on a second thread, while the next chunk is computed.

Taichi holds the interpreter lock while a kernel runs. So the thread gets one large write at a
time, and the caller waits until that write is under way.
"""

import threading
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.storage.spool import write_all

_FLUSH_BYTES = 1 << 20


class BackgroundWriter:
    """Appends to an existing file, from any position on. Two buffers take turns."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._file = open(name, "r+b", buffering=0)  # noqa: SIM115
        self._thread, self._writing = ThreadPoolExecutor(1), Future[None]()
        self._writing.set_result(None)
        self._buffer = self._spare = np.empty(0, np.uint8)
        self._position = self._held = 0  # where the buffer's bytes go, and how many it has

    def reserve(self, size: int) -> Array:
        """The next bytes of the file, to be filled and then kept with `advance`."""
        if self._held + size > len(self._buffer):
            larger = np.empty((self._held + size) * 5 // 4, np.uint8)
            larger[: self._held] = self._buffer[: self._held]
            self._buffer = larger
        return self._buffer[self._held : self._held + size]

    def advance(self, size: int) -> None:
        self._held += size
        if self._held >= _FLUSH_BYTES:
            self._submit()

    def append(self, array: Array) -> None:
        self.reserve(array.nbytes)[:] = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        self.advance(array.nbytes)

    def seek(self, position: int) -> None:
        if position != self._position + self._held:
            self._submit()
            self._position = position

    def finish(self) -> None:
        self._submit()
        self._writing.result()

    def close(self) -> None:
        self._thread.shutdown()
        self._file.close()

    def _submit(self) -> None:
        self._writing.result()
        if self._held:
            self._file.seek(self._position)
            under_way = threading.Event()
            self._writing = self._thread.submit(self._write, self._buffer[: self._held], under_way)
            self._buffer, self._spare = self._spare, self._buffer
            self._position, self._held = self._position + self._held, 0
            under_way.wait()

    def _write(self, data: Array, under_way: threading.Event) -> None:
        under_way.set()
        write_all(self._file, data)
