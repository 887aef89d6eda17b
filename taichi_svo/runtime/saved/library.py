"""The saved kernels of this process, and when they may stand in for Taichi's Python side."""

import atexit
import os
import sys
from collections.abc import Sequence
from functools import cache, cached_property

from taichi_svo.core.errors import BackendError, warn, writing
from taichi_svo.runtime import cuda, forks
from taichi_svo.runtime.cache import preparing_kernels
from taichi_svo.runtime.children import can_start_python
from taichi_svo.runtime.saved.bundles import THREADS_VARIABLE, Bundles
from taichi_svo.runtime.saved.c_api import CRuntime, SavedKernel
from taichi_svo.runtime.saved.loader import KernelName, Loader

# Taichi's other variables are settings, which only its Python side follows.
_HARMLESS_VARIABLES = {THREADS_VARIABLE, "TI_ARCH", "TI_LIB_DIR", "TI_SKIP_VERSION_CHECK"}


class Library:
    def __init__(self) -> None:
        runtime = CRuntime()
        self._bundles = Bundles(runtime.library_path)
        self._loader = Loader(runtime, self._bundles)
        self._expected: list[str] = []
        self._launched: dict[KernelName, SavedKernel] = {}
        # Neither ending nor forking may catch LLVM at work.
        atexit.register(self._loader.stop)
        os.register_at_fork(before=self._loader.stop)

    @cached_property
    def twin(self) -> "Library":
        """With a runtime of its own, since one runs a single kernel at a time."""
        return Library()

    def expect(self, modules: Sequence[str]) -> None:
        """Load these on another thread. Any that are not in the cache join the next compilation."""
        self._expected = list(dict.fromkeys([*self._expected, *modules]))
        self._loader.ask_for_all(modules)

    def open(self, modules: Sequence[str]) -> bool:
        """Whether `kernel` can now give theirs. Those that are not in the cache are compiled."""
        closed = [name for name in modules if not self._loader.has(KernelName(name))]
        try:
            if missing := [name for name in closed if not self._bundles.read(name)]:
                with preparing_kernels():
                    self._bundles.make([*missing, *self._expected])
                self._loader.ask_for_all(self._expected)
                self._expected.clear()
            self._loader.wait_for([KernelName(name) for name in closed])
        except OSError:
            return False  # the cache cannot be written
        except BackendError as error:
            warn(str(error))
            return False
        return True

    def kernel(self, name: KernelName) -> SavedKernel:
        if name not in self._launched:  # Asking the loader takes as long as a small kernel.
            with writing(self._bundles.folder):
                self._launched[name] = self._loader.kernel(name)
        return self._launched[name]


def library_for(arch: str) -> Library | None:
    """Return None unless ``arch`` means the CPU, in a program that has no use for Taichi itself."""
    settings = {name for name in os.environ if name.startswith("TI_")} - _HARMLESS_VARIABLES
    if arch in ("auto", "cpu") and (forks.has_inherited_taichi() or cuda.is_lost()):
        # Taichi's Python side is of no use in this process.
        return library_beside_taichi()
    if os.environ.get("TAICHI_SVO_AOT") != "1" and ("taichi" in sys.modules or settings):
        return None
    if os.environ.get("TAICHI_SVO_STORE") == "portable":
        return None
    is_cpu = arch == "cpu" or (arch == "auto" and not cuda.suits_auto())
    return library_beside_taichi() if is_cpu else None


def library_beside_taichi() -> Library | None:
    """The library wherever it works, whatever else the program does with Taichi."""
    is_usable = os.environ.get("TAICHI_SVO_AOT") != "0" and _has_been_tried_here()
    return _library() if is_usable else None


def expect_kernels(arch: str, modules: Sequence[str]) -> None:
    """This is only a hint. A wrong one costs time and nothing else."""
    if library := library_for(arch):
        library.expect(modules)


def _has_been_tried_here() -> bool:
    """Linux on x86-64, under a plain interpreter, which can be started again to compile."""
    return can_start_python() and sys.platform == "linux" and os.uname().machine == "x86_64"


@cache
def _library() -> Library | None:
    # A forked child has none of the runtime's threads.
    os.register_at_fork(after_in_child=_library.cache_clear)
    try:
        return Library()
    except OSError:
        return None
