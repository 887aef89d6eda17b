"""Where compiled kernels are kept between runs."""

import logging
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from taichi_svo import __version__

_log = logging.getLogger("taichi_svo")
_STALE_LOCK_SECONDS = 30


class KernelCache:
    """Taichi's offline cache for one back end, and which kernels have gone into it."""

    def __init__(self, arch: str) -> None:
        self.folder = _cache_root() / __version__ / arch
        self._arch = arch
        self._announced = False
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
        """Say, once, that a kernel is about to be compiled rather than loaded."""
        marker = self.folder / "seen" / kernel_name
        if marker.exists():
            return
        if not self._announced:
            self._announced = True
            _log.info("Compiling kernels for %s. Later runs load them from a cache.", self._arch)
        with suppress(OSError):
            marker.touch()


def _cache_root() -> Path:
    if chosen := os.environ.get("TAICHI_SVO_CACHE"):
        return Path(chosen).absolute()
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    return Path(os.environ.get(variable) or os.path.expanduser("~/.cache")) / "taichi-svo"
