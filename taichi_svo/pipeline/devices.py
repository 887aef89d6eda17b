"""Borrow a checked back end. Taichi is imported only when the device is asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import RLock
from typing import TYPE_CHECKING

from taichi_svo.options import ARCHS, check_choice

if TYPE_CHECKING:
    from taichi_svo.backend.device import Device

# Taichi is not thread-safe. Whoever launches kernels holds this.
_kernel_lock = RLock()


def check_arch(arch: str) -> str:
    check_choice("back end", arch, ("auto", *ARCHS))
    return arch


@contextmanager
def lazy_device(arch: str) -> Iterator[Callable[[], "Device"]]:
    with _kernel_lock:
        yield lambda: _checked_device(check_arch(arch))


@contextmanager
def device_for(arch: str) -> Iterator["Device"]:
    with lazy_device(arch) as device:
        yield device()


def _checked_device(arch: str) -> "Device":
    from taichi_svo.backend.start import start

    device = start(arch)
    if not device.is_cpu and not device.checked:
        from taichi_svo.pipeline.self_check import self_check

        self_check(device)
        device.checked = True
    return device
