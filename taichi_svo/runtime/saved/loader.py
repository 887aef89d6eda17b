"""Load saved kernels on a thread of their own, beside whatever else goes on."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Condition, Thread
from typing import NamedTuple

from taichi_svo.runtime.cache import preparing_kernels
from taichi_svo.runtime.saved.bundles import Bundle, Bundles
from taichi_svo.runtime.saved.c_api import CRuntime, SavedKernel


class KernelName(NamedTuple):
    module: str
    name: str | None = None  # None asks for the module alone, which allocates its fields


@dataclass
class _Module:
    bundle: Bundle
    folder: str  # of its own, because Taichi locks the one that it reads
    handle: int


class Loader:
    """Loads one kernel at a time. Those that are not in the cache are passed over."""

    def __init__(self, runtime: CRuntime, bundles: Bundles) -> None:
        self._runtime, self._bundles = runtime, bundles
        self._changed = Condition()
        self._queue: list[KernelName] = []
        self._current: KernelName | None = None  # what the thread is busy with
        self._failure: Exception | None = None
        self._wanted_whole: set[str] = set()
        self._modules: dict[str, _Module] = {}
        self._kernels: dict[KernelName, SavedKernel] = {}

    def has(self, wanted: KernelName) -> bool:
        return wanted in self._kernels if wanted.name else wanted.module in self._modules

    def ask_for(self, names: Sequence[KernelName], urgent: bool = False) -> None:
        with self._changed:
            new = [name for name in names if not self.has(name) and name != self._current]
            self._queue = list(dict.fromkeys(new + self._queue if urgent else self._queue + new))
            if self._queue and self._current is None:
                self._current = self._queue.pop(0)
                Thread(target=self._work, name="taichi-svo kernels").start()

    def ask_for_all(self, modules: Sequence[str]) -> None:
        """Ask for these modules, and then for each of their kernels."""
        self._wanted_whole.update(modules)
        names = [KernelName(module) for module in modules]
        self.ask_for(names + [kernel for module in modules for kernel in self._kernels_of(module)])

    def _kernels_of(self, name: str) -> list[KernelName]:
        kernels = self._modules[name].bundle["signatures"] if name in self._modules else ()
        return [KernelName(name, kernel) for kernel in kernels]

    def wait_for(self, names: Sequence[KernelName]) -> None:
        """Raises OSError or BackendError if one cannot be loaded."""
        if missing := [name for name in names if not self.has(name)]:
            self.ask_for(missing, urgent=True)
            with preparing_kernels(), self._changed:
                self._changed.wait_for(lambda: {self._current, *self._queue}.isdisjoint(missing))
            if not all(map(self.has, missing)):
                raise self._failure or OSError("a saved kernel has left the cache")

    def kernel(self, name: KernelName) -> SavedKernel:
        self.wait_for([name])
        return self._kernels[name]

    def stop(self) -> None:
        """Drop what has not been begun, and wait for the rest."""
        with self._changed:
            self._wanted_whole.clear()
            self._queue.clear()
            self._changed.wait_for(lambda: self._current is None)

    def _work(self) -> None:
        wanted = self._current
        while wanted is not None:
            try:
                self._load(wanted)
            except Exception as error:  # for whoever waits
                self._failure = error
            finally:
                with self._changed:
                    wanted = self._current = self._queue.pop(0) if self._queue else None
                    self._changed.notify_all()

    def _load(self, wanted: KernelName) -> None:
        self._runtime.start()
        if wanted.module not in self._modules and (bundle := self._bundles.read(wanted.module)):
            folder = os.path.join(self._bundles.folder, f"unpacked-{os.urandom(8).hex()}")
            with _unpacked(bundle, folder, None):
                self._modules[wanted.module] = _Module(bundle, folder, self._runtime.open(folder))
            if wanted.module in self._wanted_whole:
                self.ask_for(self._kernels_of(wanted.module))
        if wanted.name and (module := self._modules.get(wanted.module)):
            kinds = module.bundle["signatures"][wanted.name]
            with _unpacked(module.bundle, module.folder, wanted.name):
                self._kernels[wanted] = self._runtime.kernel(module.handle, wanted.name, kinds)


@contextmanager
def _unpacked(bundle: Bundle, folder: str, kernel: str | None) -> Iterator[None]:
    """Write out the code of one kernel, or else the files that describe the module."""
    os.makedirs(folder)
    try:
        for name, data in bundle["files"].items():
            if (name == f"{kernel}.ll") if kernel else not name.endswith(".ll"):
                with open(os.path.join(folder, name), "wb") as file:
                    file.write(data)
        yield
    finally:
        for name in os.listdir(folder):
            os.unlink(os.path.join(folder, name))
        os.rmdir(folder)
