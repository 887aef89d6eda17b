"""A stand-in for NVIDIA's driver, with which Taichi takes its real CUDA path without a GPU.

`driver.c` becomes a libcuda.so. It hands each PTX module to `translate.py` to be compiled as C
against `device.h`, and runs the blocks of a launch on several threads. It needs Linux and a C
compiler. docs/internals/gpus.md says what this shows, and what it cannot.

    python tests/cuda_stand_in COMMAND...     runs a command with the stand-in

These variables give it a fault:

    STAND_IN_INIT_ERROR=100   the driver finds no device
    STAND_IN_POOLS=0          it has no memory pools
    STAND_IN_MEMORY=N         it has N MB, and refuses more
    STAND_IN_RACES=1          atomic or and minimum are plain reads and writes
    STAND_IN_FAULTY_KERNEL=X  a kernel with X in its name faults, and every later call fails
    STAND_IN_FAULT=702        that is the watchdog's error, and not 700 for a wild address

STAND_IN_PTX=FOLDER keeps a copy of each module that is loaded.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_HERE = Path(__file__).resolve().parent


def library_folder():
    """Built when first asked for. The translated modules are kept in it too."""
    sources = sorted(_HERE.glob("*.[ch]")) + sorted(_HERE.glob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    digest.update(f"{_HERE}{sys.executable}".encode())
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = caches / "taichi-svo-stand-in" / digest.hexdigest()[:16]
    if not (folder / "libcuda.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch, "libcuda.so")
            paths = {"PYTHON": sys.executable, "SOURCES": _HERE, "MODULES": folder}
            defines = [f'-D{name}="{path}"' for name, path in paths.items()]
            flags = ["-O2", "-fPIC", "-shared", "-pthread", "-Wl,-soname,libcuda.so.1", *defines]
            subprocess.run(["cc", *flags, _HERE / "driver.c", "-o", built, "-ldl"], check=True)
            Path(scratch, "link").symlink_to("libcuda.so")
            Path(scratch, "link").replace(folder / "libcuda.so.1")
            built.replace(folder / "libcuda.so")
    return folder


def environment(**variables):
    """For a process that is to find the stand-in."""
    paths = filter(None, [str(library_folder()), os.environ.get("LD_LIBRARY_PATH")])
    return {**os.environ, "LD_LIBRARY_PATH": os.pathsep.join(paths), **variables}
