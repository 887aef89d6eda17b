"""Start Taichi, or join the runtime that the host program has started."""

import atexit
import io
import os
import weakref
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass

from taichi_svo.core.arguments import ARCHS
from taichi_svo.core.errors import BackendError
from taichi_svo.runtime import cuda, forks, internals, program, translation
from taichi_svo.runtime.cache import preparing_kernels
from taichi_svo.runtime.device import Device, DeviceError
from taichi_svo.runtime.language import ti
from taichi_svo.runtime.offline_cache import FOLDER_VARIABLE, KernelCache, existing_folder

# CUDA reserves this for SNodes; the store needs 16 MB in chunks of 8, and some lists.
_SNODE_RESERVE_GB = 0.25
# Without the driver's memory pools, as on some virtual GPUs, arrays come out of the reserve too.
_FULL_RESERVE_GB = 1.5
_SPARSE_ARCHS = ("cpu", "cuda")


@dataclass
class _Joined:
    runtime: object
    device: Device
    is_provisional: bool = False
    is_abandoned: bool = False
    is_by_auto: bool = False  # We started it, and nobody has asked for this back end by name.


_joined: _Joined | None = None
_has_fallen_back = False


def start(arch: str = "auto") -> Device:
    """Return the device for ``arch``, never replacing a Taichi program that somebody relies on."""
    _refuse_unusable_taichi()
    if _joined and _joined.is_provisional and _joined.runtime is program.current_runtime():
        _joined.is_provisional = False
        if _resolved(arch) != "cpu":
            _reset()
    if program.current_runtime() is None:
        _start_anew(arch)
    running = program.current_arch()
    if arch not in ("auto", running):
        raise BackendError(
            f"Taichi is already running on {running}, and starting {arch} would wipe its fields. "
            "Use arch='auto', or call ti.reset() first."
        )
    _join().is_by_auto &= arch == "auto"
    return _join().device


def start_any() -> Device:
    """Return the running device, or start the CPU until another back end is asked for."""
    _refuse_unusable_taichi()
    if program.current_runtime() is None:
        initialize("cpu", KernelCache("cpu"))
        _join().is_provisional = True
    return _join().device


def fall_back(reason: str) -> bool:
    """End a GPU's program if ``auto`` started it and it holds no one else's fields."""
    joined = _joined
    if joined and joined.is_abandoned:  # Whatever fields it had are lost anyway.
        _note_fallback(reason)
        return True
    if not (joined and joined.runtime is program.current_runtime() and joined.is_by_auto):
        return False
    if program.field_trees() > joined.device.field_trees:
        return False
    with joined.device.in_use():
        _reset()
    _note_fallback(reason)
    return True


def _refuse_unusable_taichi() -> None:
    forks.refuse_inherited_taichi()
    if cuda.is_lost():
        raise DeviceError(
            "The GPU has faulted, and Taichi cannot run again in this process. Start a new one."
        )


def _abandon() -> None:
    if _joined and _joined.runtime is program.current_runtime():
        _joined.is_abandoned = True
        program.abandon()


def _reset() -> None:
    """Reset Taichi, ignoring a failure to save its cache, which comes after the program's end."""
    try:
        ti.reset()
    except RuntimeError:
        program.abandon()
        ti.reset()


def _start_anew(arch: str) -> None:
    chosen = _resolved(arch)
    try:
        initialize(chosen, KernelCache(chosen))
    except BackendError as error:
        if chosen == arch or chosen == "cpu":
            raise
        _note_fallback(str(error))
        initialize("cpu", KernelCache("cpu"))
    _join().device.on_loss = _abandon
    _join().is_by_auto = arch == "auto" and not _join().device.is_cpu


def _note_fallback(reason: str) -> None:
    global _has_fallen_back
    if not _has_fallen_back:
        cuda.announce_fallback(reason.partition(". ")[0])
    _has_fallen_back = True


def _join() -> _Joined:
    global _joined
    running = program.current_arch()
    if running not in ARCHS:
        raise BackendError(f"Taichi is running on {running}; use one of {', '.join(ARCHS)}.")
    if _joined is None or _joined.runtime is not program.current_runtime():
        sparse = running in _SPARSE_ARCHS and os.environ.get("TAICHI_SVO_STORE") != "portable"
        _joined = _Joined(program.current_runtime(), Device(running, sparse))
    return _joined


def why_missing(arch: str) -> str | None:
    """Return why a back end is missing, or None if it seems to be there."""
    if arch == "cuda":
        return cuda.problem()
    ti.set_logging_level(os.environ.get("TI_LOG_LEVEL") or "error")  # A missing driver is normal.
    is_supported = internals.is_arch_supported(getattr(ti, arch))
    return None if is_supported else "Taichi finds no device or driver"


def _resolved(arch: str) -> str:
    """Resolve ``auto`` to CUDA or the CPU. Vulkan may be slow software, and Metal is untested."""
    if arch != "auto":
        return arch
    return "cuda" if not _has_fallen_back and cuda.suits_auto() else "cpu"


def _unavailable(arch: str, reason: str) -> BackendError:
    return BackendError(
        f"The {arch} back end is not available: {reason}. "
        "Run 'taichi-svo doctor', or use --arch cpu."
    )


def initialize(arch: str, cache: KernelCache | None) -> None:
    """Call ``ti.init`` with our settings."""
    if arch == "cuda" and (problem := cuda.problem()):
        raise _unavailable(arch, problem)
    lacks_pools = arch == "cuda" and not cuda.has_memory_pools()
    folder = cache and cache.name_for_taichi
    settings = {
        "offline_cache": folder is not None,
        "offline_cache_file_path": folder or existing_folder(),
        "log_level": "critical",  # Errors are raised as well, so they need no log.
        "device_memory_GB": _FULL_RESERVE_GB if lacks_pools else _SNODE_RESERVE_GB,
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
        stack.enter_context(internals.environment(FOLDER_VARIABLE, None))  # The cache follows it.
        stack.enter_context(preparing_kernels())
        # Taichi's own environment variables win, as its users expect.
        settings = {k: v for k, v in settings.items() if not os.environ.get(f"TI_{k.upper()}")}
        try:
            ti.init(arch=getattr(ti, arch), enable_fallback=False, **settings)
        except RuntimeError as error:
            ti.reset()
            reason = f"Taichi finds no usable device or driver ({str(error).splitlines()[0]})"
            raise _unavailable(arch, reason) from error
    started = program.current_runtime()
    atexit.register(_end_safely, weakref.ref(started), str(settings["offline_cache_file_path"]))
    translation.translation_listeners[:] = [
        lambda name: cache.note(name) if cache and program.current_runtime() is started else None
    ]


def _end_safely(started: Callable[[], object], cache_folder: str) -> None:
    """Abandon the program if its cache folder is gone, as saving would abort the process."""
    is_running = started() is not None and started() is program.current_runtime()
    if is_running and not os.path.isdir(cache_folder):
        program.abandon()
