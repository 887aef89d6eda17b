"""Borrow a checked back end. Taichi is imported only if the device that is asked for needs it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from threading import RLock

from taichi_svo.aot.library import library_for
from taichi_svo.backend.device import Device, SavedDevice
from taichi_svo.options import check_arch

# Taichi is not thread-safe. Whoever launches kernels holds this.
_kernel_lock = RLock()


@contextmanager
def lazy_device(arch: str, modules: Sequence[str] | None = None) -> Iterator[Callable[[], Device]]:
    """A caller that names all the modules of `kernels` that it will use may get saved ones."""
    with _kernel_lock:
        yield cache(lambda: _checked_device(check_arch(arch), modules))


@contextmanager
def device_for(arch: str, modules: Sequence[str] | None = None) -> Iterator[Device]:
    with lazy_device(arch, modules) as device:
        yield device()


def _checked_device(arch: str, modules: Sequence[str] | None) -> Device:
    if modules is not None and (library := library_for(arch)) and library.load(modules):
        return SavedDevice(library.modules)
    from taichi_svo.backend.start import start

    device = start(arch)
    if not device.is_cpu and not device.checked:
        from taichi_svo.pipeline.self_check import self_check

        self_check(device)
        device.checked = True
    return device
