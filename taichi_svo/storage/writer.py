"""Write on a second thread, while the next chunk is computed."""

import queue
import threading
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.storage.spool import write_all

Write = tuple[BinaryIO, int, Array]  # file, byte offset, content


class BackgroundWriter:
    """Lends out buffers in turn, and writes each while the following ones are being filled."""

    def __init__(self, buffers: int = 2) -> None:
        self._free: queue.SimpleQueue[Array] = queue.SimpleQueue()
        self._jobs: queue.SimpleQueue[tuple[Array, Sequence[Write]] | None] = queue.SimpleQueue()
        self._error: Exception | None = None
        for _ in range(buffers):
            self._free.put(np.empty(0, np.uint8))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def borrow(self, size: int) -> Array:
        """A buffer of at least ``size`` bytes, to be handed back through `submit`."""
        buffer = self._free.get()
        self._raise_failure()
        return buffer if len(buffer) >= size else np.empty(size + size // 4, np.uint8)

    def submit(self, buffer: Array, writes: Sequence[Write]) -> None:
        self._jobs.put((buffer, writes))

    def finish(self) -> None:
        self.close()
        self._raise_failure()

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join()

    def _raise_failure(self) -> None:
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        while job := self._jobs.get():
            buffer, writes = job
            try:
                for file, offset, content in writes:
                    file.seek(offset)
                    write_all(file, content)
            except Exception as error:
                self._error = error
            self._free.put(buffer)
