"""A forked process has its parent's Taichi program, but not the threads that run it."""

import os
import sys
import threading
from contextlib import suppress

from taichi_svo.core.errors import BackendError

_inherited: object | None = None


def has_inherited_taichi() -> bool:
    if (runtime := _running()) is None:
        return False
    return runtime is _inherited or _lacks_native_threads()


def refuse_inherited_taichi() -> None:
    """Raise an error in a fork of a running Taichi, where a launch would wait for ever."""
    if has_inherited_taichi():
        raise BackendError(
            "This process was forked from one in which Taichi runs, and cannot use it. Start "
            "workers with 'spawn', as in multiprocessing.get_context('spawn') or "
            "DataLoader(multiprocessing_context='spawn')."
        )


def _running() -> object | None:
    if "taichi" not in sys.modules:
        return None
    from taichi_svo.runtime.program import current_runtime

    return current_runtime()


def _lacks_native_threads() -> bool:
    """Detect a fork from before this import by its lack of Taichi's CPU or CUDA thread pool."""
    from taichi_svo.runtime.program import current_arch

    with suppress(OSError):
        threads = len(os.listdir("/proc/self/task"))
        return current_arch() in ("cpu", "cuda") and threads == 1 == threading.active_count()
    return False


def _note_fork() -> None:
    global _inherited
    _inherited = _running()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
