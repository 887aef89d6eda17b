"""Start Taichi, or join the runtime that the host program has started."""

import ctypes
import io
import os
from contextlib import ExitStack, redirect_stdout, suppress
from dataclasses import dataclass

from taichi_svo.core.arguments import ARCHS
from taichi_svo.core.errors import BackendError
from taichi_svo.runtime import internals, program
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import ti
from taichi_svo.runtime.offline_cache import KernelCache

# CUDA reserves this for SNodes; the store needs one 64 MB allocator chunk and some lists.
_SNODE_RESERVE_GB = 0.25
# Without the driver's memory pools, as on some virtual GPUs, arrays come out of the reserve too.
_FULL_RESERVE_GB = 1.5
_MEMORY_POOLS_SUPPORTED = 115  # a device attribute of the CUDA driver
_SPARSE_ARCHS = ("cpu", "cuda")


@dataclass
class _Joined:
    runtime: object
    device: Device
    is_provisional: bool = False


_joined: _Joined | None = None


def start(arch: str = "auto") -> Device:
    """The device for ``arch``. A Taichi program that somebody relies on is never replaced."""
    if _joined and _joined.is_provisional and _joined.runtime is program.current_runtime():
        _joined.is_provisional = False
        if _resolved(arch) != "cpu":
            ti.reset()
    if program.current_runtime() is None:
        initialize(_resolved(arch), KernelCache(_resolved(arch)))
    running = program.current_arch()
    if arch not in ("auto", running):
        raise BackendError(
            f"Taichi is already running on {running}, and starting {arch} would wipe its fields. "
            "Use arch='auto', or call ti.reset() first."
        )
    return _join().device


def start_any() -> Device:
    """Whatever runs, or else the CPU, which then gives way to the next back end that is named."""
    if program.current_runtime() is None:
        initialize("cpu", KernelCache("cpu"))
        _join().is_provisional = True
    return _join().device


def _join() -> _Joined:
    global _joined
    running = program.current_arch()
    if running not in ARCHS:
        raise BackendError(f"Taichi is running on {running}; use one of {', '.join(ARCHS)}.")
    if _joined is None or _joined.runtime is not program.current_runtime():
        sparse = running in _SPARSE_ARCHS and os.environ.get("TAICHI_SVO_STORE") != "portable"
        _joined = _Joined(program.current_runtime(), Device(running, sparse))
    return _joined


def is_available(arch: str) -> bool:
    ti.set_logging_level(os.environ.get("TI_LOG_LEVEL") or "error")  # a missing driver is no news
    return bool(internals.is_arch_supported(getattr(ti, arch)))


def _resolved(arch: str) -> str:
    return next(filter(is_available, ("cuda", "metal", "cpu"))) if arch == "auto" else arch


def _cuda_reserve() -> float:
    has_pools = ctypes.c_int(0)
    with suppress(OSError):
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
        driver.cuInit(0)
        driver.cuDeviceGetAttribute(ctypes.byref(has_pools), _MEMORY_POOLS_SUPPORTED, 0)
    return _SNODE_RESERVE_GB if has_pools.value else _FULL_RESERVE_GB


def initialize(arch: str, cache: KernelCache | None) -> None:
    """``ti.init`` with our settings."""
    folder = cache.folder if cache and cache.usable else None
    settings = {
        "offline_cache": folder is not None,
        # Even without a cache, Taichi crashes at exit unless this folder exists or can be made.
        "offline_cache_file_path": str(folder or os.path.dirname(__file__)),
        "log_level": "error",
        "device_memory_GB": _cuda_reserve() if arch == "cuda" else _SNODE_RESERVE_GB,
        # CUDA reads this once, so setting it for each kernel is not enough.
        "fast_math": False,
        # Hand out small blocks of a loop, not one equal share a core: triangles differ in size,
        # and the writer thread takes time from some core.
        "make_cpu_multithreading_loop": False,
    }
    with ExitStack() as stack:
        stack.enter_context(internals.environment("TI_SKIP_VERSION_CHECK", "ON"))
        stack.enter_context(internals.environment("TI_ARCH", None))
        stack.enter_context(redirect_stdout(io.StringIO()))
        # Taichi's own environment variables win, as its users expect.
        settings = {k: v for k, v in settings.items() if not os.environ.get(f"TI_{k.upper()}")}
        try:
            ti.init(arch=getattr(ti, arch), enable_fallback=False, **settings)
        except RuntimeError as error:
            ti.reset()
            raise BackendError(
                f"The {arch} back end is not available: Taichi finds no usable device or driver "
                f"({str(error).splitlines()[0]}). Run 'taichi-svo doctor', or use --arch cpu."
            ) from error
    started = program.current_runtime()
    internals.translation_listeners[:] = [
        lambda name: cache.note(name) if cache and program.current_runtime() is started else None
    ]
