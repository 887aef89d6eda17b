"""Saved kernel modules in the cache, one file each."""

import marshal
import os
import sys
import zlib
from collections.abc import Sequence
from typing import Any, TypedDict

from taichi_svo.cache import announce_compiling, cache_folder
from taichi_svo.errors import BackendError

THREADS_VARIABLE = "TI_CPU_MAX_NUM_THREADS"
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_EXPORT = "import sys; sys.path[:] = {!r}; from taichi_svo.aot import export; export.main()"


class Bundle(TypedDict):
    files: dict[str, bytes]  # as ``ti.aot.Module`` saves them
    signatures: dict[str, list[str]]  # the kinds of each kernel's parameters
    constants: dict[str, Any]


class Bundles:
    """Those that were made from today's source, for this Taichi and this number of threads."""

    def __init__(self, library_path: str) -> None:
        setting = (
            (sys.version_info[:2], os.path.getsize(library_path), os.path.getmtime(library_path)),
            (os.cpu_count(), len(os.sched_getaffinity(0)), os.environ.get(THREADS_VARIABLE)),
        )
        key = f"{_source_checksum():08x}{zlib.crc32(repr(setting).encode()):08x}"
        self.folder = os.path.join(cache_folder("aot"), key)

    def read(self, name: str) -> Bundle | None:
        """None if it is missing or damaged."""
        try:
            with open(os.path.join(self.folder, name), "rb") as file:
                checksum, data = file.read(4), file.read()
        except OSError:
            return None
        return marshal.loads(data) if data and checksum == _checksum(data) else None

    def make(self, names: Sequence[str]) -> None:
        """Compile in a process of its own, which leaves this one without Taichi."""
        import subprocess
        import tempfile

        os.makedirs(self.folder, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            announce_compiling("cpu")
            program = _EXPORT.format([os.fspath(entry) for entry in sys.path])
            command = [sys.executable, "-c", program, folder, *names]
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
            if done.returncode:
                reason = ["", *done.stderr.decode(errors="replace").strip().splitlines()][-1]
                raise BackendError(
                    f"Kernels could not be compiled ahead of time ({reason}). "
                    "Set TAICHI_SVO_AOT=0 to do without that."
                )
            for name in names:
                os.replace(os.path.join(folder, name), os.path.join(self.folder, name))


def encode(bundle: Bundle) -> bytes:
    data = marshal.dumps(dict[str, Any](bundle))
    return _checksum(data) + data


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _source_checksum() -> int:
    """Of everything that goes into a kernel: it imports only the top-level modules."""
    checksum = 0
    for package in ("", "aot", "backend", "kernels"):
        for name in sorted(os.listdir(os.path.join(_PACKAGE, package))):
            if name.endswith(".py"):
                with open(os.path.join(_PACKAGE, package, name), "rb") as file:
                    checksum = zlib.crc32(file.read(), checksum)
    return checksum
