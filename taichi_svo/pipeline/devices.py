"""Borrow a checked back end. Taichi is imported only if the device that is asked for needs it.

A caller names the kernel modules that it will launch from. They decide what the self-check covers,
and unless it ``needs_taichi`` itself, for fields or results, it may get saved kernels.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from typing import Any, TypeVar

from taichi_svo.core.arguments import check_arch
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import BackendError, OptionError
from taichi_svo.core.job_options import JobOptions
from taichi_svo.runtime import cuda
from taichi_svo.runtime.children import can_start_python
from taichi_svo.runtime.device import Device, DeviceError, saved_device
from taichi_svo.runtime.host import kernel_lock
from taichi_svo.runtime.saved.library import library_for
from taichi_svo.runtime.steps import LocalRunner, StepRunner

T = TypeVar("T")
Options = TypeVar("Options", bound=JobOptions)
VOXELS_PER_SECOND = 20e6  # This is about what two cores make of a plain surface.
_GPU_START_SECONDS = 2  # It covers importing Taichi, starting CUDA and loading kernels.
_SELF_CHECK = "taichi_svo.self_check.run"  # It is imported late, as its stages import this module.


@contextmanager
def lazy_device(
    arch: str | None, modules: Sequence[str] = (), needs_taichi: bool = False
) -> Iterator[Callable[[], Device]]:
    """Yield a function that borrows a device. An ``arch`` of None takes whatever is at hand."""
    with kernel_lock(), ExitStack() as stack:

        @cache
        def borrow() -> Device:
            device = _checked_device(arch and check_arch(arch), modules, needs_taichi)
            return stack.enter_context(device.in_use())

        yield borrow


@contextmanager
def device_for(
    arch: str | None, modules: Sequence[str] = (), needs_taichi: bool = False
) -> Iterator[Device]:
    with lazy_device(arch, modules, needs_taichi) as device:
        yield device()


def quickest(arch: str, cpu_seconds: float) -> str:
    """``auto`` takes the CPU's saved kernels for work that would end before CUDA has started."""
    try:
        start_seconds = float(os.environ.get("TAICHI_SVO_GPU_SECONDS") or _GPU_START_SECONDS)
    except ValueError:
        raise OptionError("TAICHI_SVO_GPU_SECONDS must be a number, such as 0.") from None
    return "cpu" if arch == "auto" and cpu_seconds < start_seconds and library_for("cpu") else arch


def with_fallback(work: Callable[[Any, Options], T], source: Any, options: Options) -> T:
    """Do the work, and repeat it on the CPU if a GPU that ``auto`` chose fails in the middle."""
    try:
        return work(source, options)
    except DeviceError as error:
        from taichi_svo.runtime import start

        with kernel_lock():
            if options.arch != "auto" or not start.fall_back(str(error)):
                raise
    if not cuda.is_lost() or library_for("cpu") or not can_start_python():
        return work(source, options)
    from taichi_svo.runtime.helper import Helper

    # Without saved kernels, only a new process can use the CPU after a GPU's fault.
    with closing(Helper()) as helper:
        try:
            return helper.call(partial(work, source, replace(options, arch="cpu", progress=None)))
        finally:
            helper.take_remarks()()


def _checked_device(arch: str | None, modules: Sequence[str], needs_taichi: bool) -> Device:
    if not needs_taichi and (library := library_for(arch or "cpu")) and library.open(modules):
        return saved_device(library)
    from taichi_svo.runtime import start

    device = start.start(arch) if arch else start.start_any()
    if device.is_cpu:
        return device
    try:
        with device.in_use():
            import_module(_SELF_CHECK).check_for(device, modules)
    except BackendError as error:
        if arch != "auto" or not start.fall_back(str(error)):
            raise
        return _checked_device("cpu", modules, needs_taichi)
    return device


@contextmanager
def local_runner(arch: str | None, modules: Sequence[str], budget: Budget) -> Iterator[StepRunner]:
    with device_for(arch, modules) as device:
        yield LocalRunner(device, budget)
