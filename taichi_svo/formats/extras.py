"""Libraries that come with an extra."""

import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from itertools import chain
from subprocess import DEVNULL, PIPE, Popen
from typing import TypeVar

from taichi_svo.core.errors import InputError
from taichi_svo.runtime.children import python_command

T = TypeVar("T")


class DecoderCrashed(Exception):
    """A decoder's process ended early, by a signal or by an error."""


def require(module: str, name: object, what: str, extra: str = "formats") -> None:
    """Check for a package that the file ``name`` needs for ``what``."""
    if find_spec(module) is None:
        raise InputError(
            f'{name}: {what} needs the package {module}. Run: pip install "taichi-svo[{extra}]"'
        )


def run_apart(function: Callable[..., Iterable[T]], *arguments: object) -> Iterator[T]:
    """Run a generator in a process of its own, so that a crash there is only an exception here."""
    command = python_command(__name__, "_serve")
    with Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL) as child:
        assert child.stdin and child.stdout
        try:
            with child.stdin:
                pickle.dump((function, arguments), child.stdin)
            while (item := pickle.load(child.stdout)) is not None:
                yield item
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise DecoderCrashed from None
        finally:
            child.kill()


def _serve() -> None:
    function, arguments = pickle.load(sys.stdin.buffer)
    for item in chain(function(*arguments), [None]):
        pickle.dump(item, sys.stdout.buffer)
    sys.stdout.buffer.flush()
    os._exit(0)  # This exits without taking the time to free anything.
