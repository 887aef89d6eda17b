"""The exception family, and the one warning category."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# This maps the scratch folders of unpacked archives to the names that messages show instead.
shown_instead: dict[str, str] = {}


CALLERS_OWN = "_is_from_a_callback"  # marks an exception that is to pass through unchanged


def printable(text: str) -> str:
    """Hide scratch folders in a message, and escape control characters that a terminal obeys."""
    for hidden, shown in list(shown_instead.items()):
        text = text.replace(hidden, shown)
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class SvoError(Exception):
    """Base of every error that taichi-svo raises on purpose."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(printable(a) if isinstance(a, str) else a for a in arguments))


class InputError(SvoError):
    """An input is missing, unreadable, malformed or empty."""


class OptionError(SvoError, ValueError):
    """An argument is out of range or contradicts another."""


class OutputError(SvoError):
    """An output cannot be written: no room, no permission, or too large for its format."""


class MemoryLimitError(OutputError):
    """Something has to be in memory whole, and the limit does not allow that."""


class BackendError(SvoError):
    """A back end or cluster is missing, unreachable or computes wrongly."""


class SvoWarning(UserWarning):
    """The work goes on, but the result may not be what was meant."""


def is_passing_through(error: BaseException | None) -> bool:
    """Return whether an error is a callback's own or an interruption, even if Taichi wrapped it."""
    while error is not None:
        if hasattr(error, CALLERS_OWN) or not isinstance(error, Exception):
            return True
        error = error.__context__
    return False


def warn(message: str) -> None:
    warnings.warn(printable(message), SvoWarning, stacklevel=2)


def notice(message: str) -> None:
    """Say something that is as it should be, but may be unexpected."""
    logging.getLogger("taichi_svo").info("%s", printable(message))


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report an operating-system failure as bad input."""
    try:
        yield
    except OSError as error:
        if hasattr(error, CALLERS_OWN):
            raise
        raise InputError(
            f"{error.filename or name}: cannot be read ({error.strerror or error}). "
            "Check the path and its permissions."
        ) from error


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Report an operating-system failure as a failed output."""
    try:
        yield
    except OSError as error:
        if hasattr(error, CALLERS_OWN):
            raise
        raise OutputError(
            f"{name}: cannot be written ({error.strerror or error}). "
            "Check the folder's permissions and free space, or choose another."
        ) from error
