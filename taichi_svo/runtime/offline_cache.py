"""The cache in which Taichi's Python side keeps compiled kernels."""

import os
import time
from contextlib import suppress
from pathlib import Path

from taichi_svo.runtime.cache import announce_compiling, cache_folder

_STALE_LOCK_SECONDS = 30


class KernelCache:
    """Taichi's offline cache for one back end, and which kernels have gone into it."""

    def __init__(self, arch: str) -> None:
        self.folder = Path(cache_folder(arch))
        self._arch = arch
        try:
            (self.folder / "seen").mkdir(parents=True, exist_ok=True)
            self.usable = os.access(self.folder, os.W_OK)
        except OSError:
            self.usable = False
        # A killed process leaves Taichi's lock file behind, which would disable the cache for good.
        lock = self.folder / "ticache.lock"
        with suppress(OSError):
            if time.time() - lock.stat().st_mtime > _STALE_LOCK_SECONDS:
                lock.unlink()

    def note(self, kernel_name: str) -> None:
        """Say that a kernel is about to be compiled rather than loaded."""
        marker = self.folder / "seen" / kernel_name
        if marker.exists():
            return
        announce_compiling(self._arch)
        with suppress(OSError):
            marker.touch()
