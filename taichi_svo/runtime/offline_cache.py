"""The cache in which Taichi's Python side keeps compiled kernels."""

import ctypes
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from taichi_svo.runtime.cache import announce_compiling, cache_folder

FOLDER_VARIABLE = "TI_OFFLINE_CACHE_FILE_PATH"  # This one is Taichi's own.
_STALE_LOCK_SECONDS = 30
_LONGEST_WINDOWS_PATH = 32767


def narrow_name(folder: str, platform: str = sys.platform) -> str | None:
    """Return a name by which Taichi finds this existing folder, or None if there is none.

    Taichi hands a name's UTF-8 bytes to the system, which on Windows takes them for a legacy code
    page. There the folder's short name will do, if the volume has those.
    """
    if platform == "win32":
        name = folder if folder.isascii() else _short_name(folder)
        return name if name and name.isascii() else None
    return folder if os.fsencode(folder) == folder.encode(errors="replace") else None


def existing_folder() -> str:
    """Return a folder that Taichi can find. Even without a cache, it fails at exit without one."""
    return narrow_name(os.path.dirname(__file__)) or os.path.abspath(os.sep)


def _short_name(folder: str) -> str:
    name = ctypes.create_unicode_buffer(_LONGEST_WINDOWS_PATH)
    if sys.platform == "win32":
        ctypes.windll.kernel32.GetShortPathNameW(folder, name, len(name))
    return name.value


class KernelCache:
    """Taichi's offline cache for one back end, and which kernels have gone into it."""

    def __init__(self, arch: str) -> None:
        self.folder = Path(os.environ.get(FOLDER_VARIABLE) or cache_folder(arch)).absolute()
        self._arch = arch
        self.name_for_taichi: str | None = None  # It stays None if the folder cannot be used.
        with suppress(OSError):
            (self.folder / "seen").mkdir(parents=True, exist_ok=True)
            if os.access(self.folder, os.W_OK):
                self.name_for_taichi = narrow_name(str(self.folder))
        # A killed process leaves Taichi's lock file behind, which would disable the cache for good.
        lock = self.folder / "ticache.lock"
        with suppress(OSError):
            if time.time() - lock.stat().st_mtime > _STALE_LOCK_SECONDS:
                lock.unlink()

    def note(self, kernel_name: str) -> None:
        """Record that a kernel is being translated, and announce compiling if it is not cached."""
        marker = self.folder / "seen" / kernel_name
        if marker.exists():
            return
        announce_compiling(self._arch)
        with suppress(OSError):
            marker.touch()
