"""Borrow a checked back end. Taichi is imported only if the device that is asked for needs it.

A caller that names all the kernel modules that it will launch from may get saved kernels.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from taichi_svo.core.arguments import check_arch
from taichi_svo.runtime.device import Device, SavedDevice
from taichi_svo.runtime.host import kernel_lock
from taichi_svo.runtime.saved.library import library_for


@contextmanager
def lazy_device(
    arch: str | None, modules: Sequence[str] | None = None
) -> Iterator[Callable[[], Device]]:
    """An ``arch`` of None takes whatever is at hand, and leaves the choice to later calls."""
    with kernel_lock:
        yield cache(lambda: _checked_device(arch and check_arch(arch), modules))


@contextmanager
def device_for(arch: str | None, modules: Sequence[str] | None = None) -> Iterator[Device]:
    with lazy_device(arch, modules) as device:
        yield device()


def _checked_device(arch: str | None, modules: Sequence[str] | None) -> Device:
    if modules is not None and (library := library_for(arch or "cpu")) and library.open(modules):
        return SavedDevice(library)
    from taichi_svo.runtime.start import start, start_any

    device = start(arch) if arch else start_any()
    if not device.is_cpu and not device.checked:
        from taichi_svo.pipeline.self_check import self_check

        self_check(device)
        device.checked = True
    return device
