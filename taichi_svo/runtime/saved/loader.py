"""Turn saved modules into machine code on a thread of their own, beside whatever else goes on."""

import os
from collections.abc import Sequence
from contextlib import suppress
from threading import Condition, Thread

from taichi_svo.core.errors import BackendError
from taichi_svo.runtime.saved.bundles import Bundle, Bundles
from taichi_svo.runtime.saved.c_api import CRuntime, SavedKernel


class Loader:
    """Loads one module at a time. Those that are not in the cache are passed over."""

    def __init__(self, runtime: CRuntime, bundles: Bundles) -> None:
        self._runtime, self._bundles = runtime, bundles
        self._changed = Condition()
        self._queue: list[str] = []
        self._current: str | None = None  # the module that the thread is busy with
        self._failure: BackendError | None = None
        self.modules: dict[str, dict[str, SavedKernel]] = {}

    def ask_for(self, names: Sequence[str], urgent: bool = False) -> None:
        with self._changed:
            new = [name for name in names if name not in self.modules and name != self._current]
            self._queue = list(dict.fromkeys(new + self._queue if urgent else self._queue + new))
            if self._queue and self._current is None:
                self._current = self._queue.pop(0)
                Thread(target=self._work, name="taichi-svo kernels").start()

    def wait_for(self, names: Sequence[str]) -> None:
        """Until each has been tried. Raises what Taichi's runtime reported, if one is missing."""
        self.ask_for(names, urgent=True)
        with self._changed:
            self._changed.wait_for(lambda: {self._current, *self._queue}.isdisjoint(names))
        if self._failure and not self.modules.keys() >= set(names):
            raise self._failure

    def stop(self) -> None:
        """Drop what has not been begun, and wait for the rest."""
        with self._changed:
            self._queue.clear()
            self._changed.wait_for(lambda: self._current is None)

    def _work(self) -> None:
        name = self._current
        while name is not None:
            try:
                with suppress(OSError):  # the cache cannot be written
                    self._runtime.start()
                    if bundle := self._bundles.read(name):
                        self.modules[name] = self._unpacked(bundle)
            except BackendError as error:
                self._failure = error
            finally:
                with self._changed:
                    name = self._current = self._queue.pop(0) if self._queue else None
                    self._changed.notify_all()

    def _unpacked(self, bundle: Bundle) -> dict[str, SavedKernel]:
        # In a folder of its own, because Taichi locks the one that it reads.
        folder = os.path.join(self._bundles.folder, f"unpacked-{os.urandom(8).hex()}")
        os.mkdir(folder)
        try:
            for name, data in bundle["files"].items():
                with open(os.path.join(folder, name), "wb") as file:
                    file.write(data)
            return self._runtime.load(folder, bundle["signatures"])
        finally:
            for name in os.listdir(folder):
                os.unlink(os.path.join(folder, name))
            os.rmdir(folder)
