"""Where compiled kernels are kept between runs."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from taichi_svo import __version__

# Each is called with True when kernels begin to be compiled or loaded, and with False afterwards.
preparation_listeners: list[Callable[[bool], None]] = []


@contextmanager
def preparing_kernels() -> Iterator[None]:
    """Mark a block as compiling or loading kernels, which no input's time limit counts."""
    for listener in preparation_listeners:
        listener(True)
    try:
        yield
    finally:
        for listener in preparation_listeners:
            listener(False)


def cache_folder(name: str) -> str:
    root = os.environ.get("TAICHI_SVO_CACHE")
    if not root:
        variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
        caches = os.environ.get(variable) or os.path.expanduser("~/.cache")
        root = os.path.join(caches, "taichi-svo")
    return os.path.join(os.path.abspath(root), __version__, name)


@cache
def announce_compiling(arch: str) -> None:
    """Log that kernels are being compiled, once for each back end in a process."""
    import logging

    message = "Compiling kernels for %s. Later runs load them from a cache."
    logging.getLogger("taichi_svo").info(message, arch)
