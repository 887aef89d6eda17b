"""The saved kernels of this process, and when they may stand in for Taichi's Python side."""

import atexit
import ctypes
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from threading import Lock, Thread

from taichi_svo.core.errors import BackendError, warn
from taichi_svo.runtime.saved.bundles import THREADS_VARIABLE, Bundle, Bundles
from taichi_svo.runtime.saved.c_api import CRuntime, SavedKernel

# Taichi's other variables are settings, which only its Python side follows.
_HARMLESS_VARIABLES = {THREADS_VARIABLE, "TI_ARCH", "TI_LIB_DIR", "TI_SKIP_VERSION_CHECK"}


class Library:
    def __init__(self) -> None:
        self._runtime = CRuntime()
        self._bundles = Bundles(self._runtime.library_path)
        self._loading = Lock()
        self.modules: dict[str, dict[str, SavedKernel]] = {}

    def load_ahead(self, names: Sequence[str]) -> None:
        """Start on the modules that are in the cache, on another thread."""

        def load_quietly() -> None:
            with suppress(OSError, BackendError):  # `load` will meet it again
                self._load_cached(names)

        if not self.modules.keys() >= set(names):
            thread = Thread(target=load_quietly, name="taichi-svo kernels")
            thread.start()
            atexit.register(thread.join)

    def load(self, names: Sequence[str]) -> bool:
        """Whether the modules are now in `modules`. Those not in the cache are compiled."""
        try:
            if missing := [n for n in names if n not in self.modules and not self._bundles.read(n)]:
                self._bundles.make(missing)
            self._load_cached(names)
        except OSError:
            pass  # the cache cannot be written
        except BackendError as error:
            warn(str(error))
        return self.modules.keys() >= set(names)

    def _load_cached(self, names: Sequence[str]) -> None:
        with self._loading:
            self._runtime.start()
            for name in names:
                if name not in self.modules and (bundle := self._bundles.read(name)):
                    self.modules[name] = self._unpacked(bundle)

    def _unpacked(self, bundle: Bundle) -> dict[str, SavedKernel]:
        import tempfile

        # In a folder of its own, because Taichi locks the one that it reads.
        with tempfile.TemporaryDirectory(dir=self._bundles.folder) as folder:
            for name, data in bundle["files"].items():
                with open(os.path.join(folder, name), "wb") as file:
                    file.write(data)
            return self._runtime.load(folder, bundle["signatures"])


def library_for(arch: str) -> Library | None:
    """None unless ``arch`` means the CPU, in a program that has no use for Taichi itself."""
    choice = os.environ.get("TAICHI_SVO_AOT")
    settings = {name for name in os.environ if name.startswith("TI_")} - _HARMLESS_VARIABLES
    if choice == "0" or (choice != "1" and ("taichi" in sys.modules or settings)):
        return None
    if os.environ.get("TAICHI_SVO_STORE") == "portable" or not _has_been_tried_here():
        return None
    return _library() if arch == "cpu" or (arch == "auto" and not _has_cuda_driver()) else None


def load_ahead(arch: str, names: Sequence[str]) -> None:
    if library := library_for(arch):
        library.load_ahead(names)


def _has_been_tried_here() -> bool:
    """Linux on x86-64, under a plain interpreter, which can be started again to compile."""
    is_plain = os.path.basename(sys.executable or "").startswith("python")
    return is_plain and sys.platform == "linux" and os.uname().machine == "x86_64"


@cache
def _has_cuda_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so")  # the name under which Taichi looks for it
    except OSError:
        return False
    return True


@cache
def _library() -> Library | None:
    # A forked child has none of the runtime's threads.
    os.register_at_fork(after_in_child=_library.cache_clear)
    try:
        return Library()
    except OSError:
        return None
