"""Start and end a command's process quickly."""

import atexit
import gc
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

_START_UP_SECONDS = 1.5  # Start-up makes many objects and little garbage, so it is not collected.
_SWITCH_SECONDS = 2e-4  # By default the kernel loader would wait 5 ms after each system call.


def run_and_exit(command: Callable[[], object]) -> NoReturn:
    """Run a command, tidy up, and exit without Python's slow teardown of the interpreter."""
    gc.disable()
    collector = threading.Timer(_START_UP_SECONDS, _start_collecting)
    collector.daemon = True
    collector.start()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads would spin beside ours.
    sys.setswitchinterval(_SWITCH_SECONDS)
    status = 0
    try:
        command()
    except SystemExit as stop:
        if not isinstance(stop.code, int | None):
            raise
        status = stop.code or 0
    if taichi := sys.modules.get("taichi"):
        with suppress(RuntimeError):  # The work is done, whether or not its kernels can be saved.
            taichi.reset()
    atexit._run_exitfuncs()
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)


def _start_collecting() -> None:
    gc.freeze()  # Otherwise the first collection would walk all that the imports made.
    gc.enable()
