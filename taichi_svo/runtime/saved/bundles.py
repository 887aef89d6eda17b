"""Saved kernel modules in the cache, one file each."""

import marshal
import os
import sys
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import takewhile
from typing import Any, TypedDict

import taichi_svo
from taichi_svo.core.errors import BackendError
from taichi_svo.runtime.cache import announce_compiling, cache_folder
from taichi_svo.runtime.children import python_command

THREADS_VARIABLE = "TI_CPU_MAX_NUM_THREADS"
_KEPT_SECONDS = 30 * 24 * 3600  # that a set may lie unused
_EXPORTER = "taichi_svo.runtime.saved.export"


class Bundle(TypedDict):
    files: dict[str, bytes]  # as ``ti.aot.Module`` saves them
    signatures: dict[str, list[str]]  # the kinds of each kernel's parameters
    sources: dict[str, int]  # the checksum of each file of ours that went into the kernels
    processor: dict[str, str]  # Their machine code runs on this one alone.


class Bundles:
    """Those of this installation, for this Taichi, this processor and this number of threads."""

    def __init__(self, library_path: str) -> None:
        setting = (
            (sys.version_info[:2], taichi_svo.__file__),
            (os.path.getsize(library_path), os.path.getmtime(library_path)),
            (os.cpu_count(), len(os.sched_getaffinity(0)), os.environ.get(THREADS_VARIABLE)),
            processor(),  # The machines of a cluster may differ, and share a home folder.
        )
        self.folder = os.path.join(cache_folder("aot"), f"{zlib.crc32(repr(setting).encode()):08x}")

    def read(self, module: str) -> Bundle | None:
        """Return None if it is missing, damaged, or made from source that has changed since."""
        try:
            with open(os.path.join(self.folder, module), "rb") as file:
                checksum, data = file.read(4), file.read()
            if not data or checksum != _checksum(data):
                return None
            bundle: Bundle = marshal.loads(data)
            if bundle["processor"] != processor():  # Two folders' names may collide.
                return None
            sources = bundle["sources"].items()
            return bundle if all(source_checksum(path) == then for path, then in sources) else None
        except OSError:
            return None

    def make(self, modules: Sequence[str]) -> None:
        """Compile in a child, which leaves this process without Taichi. Processes take turns."""
        import fcntl

        os.makedirs(self.folder, exist_ok=True)
        with open(os.path.join(self.folder, "compiling"), "w") as turn:
            with suppress(OSError):  # where there are no locks, each process compiles for itself
                fcntl.flock(turn, fcntl.LOCK_EX)
            if missing := [module for module in dict.fromkeys(modules) if not self.read(module)]:
                self._clear_old_sets()
                self._compile(missing)

    def _clear_old_sets(self) -> None:
        """Loading a module changes its folder, so a folder's time is that of its last use."""
        import glob
        import shutil

        all_versions = glob.escape(os.path.dirname(os.path.dirname(cache_folder("aot"))))
        for folder in glob.glob(os.path.join(all_versions, "*", "aot", "[0-9a-f]" * 8)):
            with suppress(OSError):
                if folder != self.folder and time.time() - os.path.getmtime(folder) > _KEPT_SECONDS:
                    shutil.rmtree(folder)

    def _compile(self, modules: Sequence[str]) -> None:
        import subprocess
        import tempfile

        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            announce_compiling("cpu")
            command = [*python_command(_EXPORTER, "main"), folder, *modules]
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
            if done.returncode:
                reason = ["", *done.stderr.decode(errors="replace").strip().splitlines()][-1]
                raise BackendError(
                    f"Kernels could not be compiled ahead of time ({reason}). "
                    "Set TAICHI_SVO_AOT=0 to do without that."
                )
            for module in modules:
                os.replace(os.path.join(folder, module), os.path.join(self.folder, module))
        source_checksum.cache_clear()  # a file may have changed while this process ran


@cache
def processor() -> dict[str, str]:
    """Return what LLVM names the first processor by, and its enabled features."""
    facts = {}
    with suppress(OSError), open("/proc/cpuinfo") as file:
        for line in takewhile(str.strip, file):
            name, _, value = map(str.strip, line.partition(":"))
            if name in ("vendor_id", "cpu family", "model", "stepping", "flags"):
                facts[name] = value
    return facts


def encode(bundle: Bundle) -> bytes:
    data = marshal.dumps(dict[str, Any](bundle))
    return _checksum(data) + data


@cache
def source_checksum(path: str) -> int:
    with open(path, "rb") as file:
        return zlib.crc32(file.read())


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")
