"""An array on a GPU, which is freed as soon as it is dropped."""

import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress

from taichi_svo.runtime import cuda, forks
from taichi_svo.runtime.internals import taichi
from taichi_svo.runtime.program import current_arch, current_runtime


class DeviceNdarray(taichi.ScalarNdarray):  # type: ignore[misc]
    """An array that syncs before it is freed, since Vulkan and Metal would otherwise leak it."""

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        is_live = not exiting() and getattr(self, "arr", None) is not None and current_runtime()
        if is_live and not forks.has_inherited_taichi():
            context = cuda.current_context() if current_arch() == "cuda" else nullcontext()
            # A driver that has lost its device fails here, and again where that can be reported.
            with context, suppress(RuntimeError):
                taichi.sync()
                super().__del__()
