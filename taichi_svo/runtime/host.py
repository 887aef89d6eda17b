"""The CPU as a device, for kernels that read or write files. They need bytes and float64."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from threading import RLock

from taichi_svo.runtime.device import Device, saved_device
from taichi_svo.runtime.saved.library import library_beside_taichi, library_for

_locks: dict[int, AbstractContextManager[object]] = {}


def kernel_lock() -> AbstractContextManager[object]:
    """Return the lock to hold while launching kernels, since Taichi is not thread-safe.

    A forked process gets its own, since a thread that it lacks may have held its parent's.
    """
    return _locks.setdefault(os.getpid(), RLock())


@contextmanager
def host_device(modules: Sequence[str]) -> Iterator[Device | None]:
    """Yield the CPU device, or None if Taichi runs on a GPU and there are no saved kernels."""
    with kernel_lock():
        yield _host_device(modules)


def saved_host_device(modules: Sequence[str]) -> Device | None:
    """Return the CPU with saved kernels, or None. Any thread may launch those without the lock."""
    library = library_for("cpu") or (library_beside_taichi() if _runs_on_a_gpu() else None)
    return saved_device(library) if library and library.open(modules) else None


def _host_device(modules: Sequence[str]) -> Device | None:
    if device := saved_host_device(modules):
        return device
    from taichi_svo.runtime.start import start_any

    return None if _runs_on_a_gpu() else start_any()


def _runs_on_a_gpu() -> bool:
    if "taichi" not in sys.modules:
        return False
    from taichi_svo.runtime import program

    return program.current_runtime() is not None and program.current_arch() != "cpu"
