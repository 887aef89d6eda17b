"""What Taichi leaves out: asking NVIDIA's driver for a device, and making its context current."""

import atexit
import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_NAME = "nvcuda.dll" if os.name == "nt" else "libcuda.so"  # Taichi tries only this name.
_VERSIONED_NAME = "libcuda.so.1"  # WSL 2 and some containers list only this name.
_MEMORY_POOLS_SUPPORTED = 115  # an attribute of a device


_is_lost = False


def is_lost() -> bool:
    """Return whether a kernel has faulted, after which the driver fails every call."""
    return _is_lost


def check_for_loss() -> bool:
    """Return whether a failed call has lost the device. A lack of memory leaves it working."""
    global _is_lost
    with current_context():
        _is_lost = _is_lost or bool(_driver().cuStreamSynchronize(None))
    return _is_lost


def is_installed() -> bool:
    return os.environ.get("TI_ENABLE_CUDA") != "0" and bool(_load(_NAME) or _load(_VERSIONED_NAME))


@cache
def problem() -> str | None:
    """Return why CUDA is unusable, or None. Taichi itself only checks that the library loads."""
    if not is_installed():
        return "there is no CUDA driver"
    if (driver := _load(_NAME)) is None:
        return _name_problem()
    count, name = ctypes.c_int(0), ctypes.c_char_p()
    if error := driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        driver.cuGetErrorName(error, ctypes.byref(name))
        return f"the CUDA driver reports {(name.value or b'an error').decode()}"
    return None if count.value else "the CUDA driver has no device"


def suits_auto() -> bool:
    """Return whether ``auto`` should try CUDA, and log why not if there is a driver."""
    if is_installed() and (reason := problem()):
        announce_fallback(reason)
    return problem() is None


@cache
def announce_fallback(reason: str) -> None:
    import logging

    logging.getLogger("taichi_svo").info("Using the CPU, because CUDA fails here: %s.", reason)


def identity() -> tuple[str, str]:
    """Return the device's name and the driver's version."""
    name, version = ctypes.create_string_buffer(256), ctypes.c_int(0)
    _driver().cuDeviceGetName(name, len(name), 0)
    _driver().cuDriverGetVersion(ctypes.byref(version))
    path = _loaded_path()  # On Linux, the library's file name holds the release.
    release = f", {path.name}" if path else ""
    major, minor = divmod(version.value // 10, 100)
    return name.value.decode(errors="replace"), f"CUDA {major}.{minor}{release}"


def has_memory_pools() -> bool:
    answer = ctypes.c_int(0)
    _driver().cuDeviceGetAttribute(ctypes.byref(answer), _MEMORY_POOLS_SUPPORTED, 0)
    return bool(answer.value)


@contextmanager
def current_context() -> Iterator[None]:
    """Make CUDA's context current on this thread. Taichi does so for launches, but not memory."""
    previous = ctypes.c_void_p()
    _driver().cuCtxGetCurrent(ctypes.byref(previous))
    _driver().cuCtxSetCurrent(_context())
    try:
        yield
    finally:
        if previous.value:  # It may be another library's, on another device.
            _driver().cuCtxSetCurrent(previous)


@cache
def _context() -> ctypes.c_void_p:
    context = ctypes.c_void_p()
    _driver().cuDevicePrimaryCtxRetain(ctypes.byref(context), 0)
    # Taichi frees its memory at exit, on the main thread, which may never have used it.
    atexit.register(_driver().cuCtxSetCurrent, context)
    return context


def _driver() -> ctypes.CDLL:
    driver = _load(_NAME)
    assert driver is not None, "callers ask for the `problem` first"
    return driver


@cache
def _load(name: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(name)
    except OSError:
        return None


def _loaded_path() -> Path | None:
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_text(errors="replace").splitlines():
            if "/libcuda.so" in line:
                return Path(line.split(maxsplit=5)[5])
    return None


def _name_problem() -> str:
    folder = (_loaded_path() or Path("/usr/lib/wsl/lib", _NAME)).parent
    if (folder / _NAME).exists():
        return f"Taichi does not find {_NAME}; add {folder} to LD_LIBRARY_PATH"
    return (
        f"Taichi looks for {_NAME}; link that name to {folder / _VERSIONED_NAME} in LD_LIBRARY_PATH"
    )
