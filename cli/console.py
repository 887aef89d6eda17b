"""What the commands show on stderr: progress, notices, warnings and errors."""

import logging
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import taichi_svo

_BAR_WIDTH, _LINE_WIDTH = 28, 79
_LEAST_SECONDS_TO_GUESS = 3
_REDRAW_SECONDS = 0.1


class _Terminated(BaseException):
    """SIGTERM, raised so that everything is cleaned up on the way out."""


def printable(text: str) -> str:
    """Return the text with control characters escaped, since a terminal would obey them."""
    escaped = (
        c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text
    )
    return "".join(escaped)


def _time_left(spent: float, fraction: float) -> str:
    """Return a note on the time that a stage has left at its pace so far, or "" if unknown."""
    if spent < _LEAST_SECONDS_TO_GUESS or not 0 < fraction < 1:
        return ""
    left = spent * (1 - fraction) / fraction
    size, unit = next(
        (s, u) for s, u in ((3600, "h"), (60, "min"), (1, "s")) if left >= 2 * s or s == 1
    )
    return f", {left / size:.0f} {unit} left"


class Console(logging.Handler):
    def __init__(self, verbose: bool, quiet: bool) -> None:
        super().__init__(logging.INFO)
        self._verbose, self._quiet = verbose, quiet
        self._has_bar = sys.stderr.isatty() and not quiet
        self._drawn_at: float | None = None
        self._started = self._stage_started = time.perf_counter()
        self._stage: str | None = None
        self._stage_seconds: dict[str, float] = {}

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def progress(self, stage: str, fraction: float) -> None:
        now = time.perf_counter()
        if stage != self._stage:
            self._enter(stage)
        if self._has_bar and (self._drawn_at is None or now > self._drawn_at + _REDRAW_SECONDS):
            bar = "#" * round(fraction * _BAR_WIDTH)
            line = f"{stage:<10} [{bar:-<{_BAR_WIDTH}}] {fraction:4.0%} {self.seconds:6.1f} s"
            self._write(
                f"\r{line + _time_left(now - self._stage_started, fraction):<{_LINE_WIDTH}}"
            )
            self._drawn_at = now

    def finish(self) -> dict[str, float]:
        """Take the bar away, and return the seconds of each stage."""
        self._enter(None)
        return self._stage_seconds

    def say(self, line: str) -> None:
        self.erase_bar()
        self._write(printable(line) + "\n")

    def report(self, error: BaseException, about: str = "") -> int:
        """Print an error, naming ``about`` if its message does not. Return the exit status."""
        message, status = explain(error)
        if about not in message:
            message = message.replace("Error: ", f"Error: {about}: ", 1)
        self.say("".join(traceback.format_exception(error)) * self._verbose + message)
        return status

    def emit(self, record: logging.LogRecord) -> None:
        if not self._quiet:
            self.say(record.getMessage())

    def _enter(self, stage: str | None) -> None:
        self.erase_bar()
        now = time.perf_counter()
        if self._stage is not None:
            spent = now - self._stage_started
            self._stage_seconds[self._stage] = self._stage_seconds.get(self._stage, 0) + spent
            if self._verbose:
                self.say(f"{self._stage:<10} {spent:7.2f} s")
        self._stage, self._stage_started = stage, now

    def erase_bar(self) -> None:
        if self._drawn_at is not None:
            self._write("\r" + " " * _LINE_WIDTH + "\r")
            self._drawn_at = None

    def _write(self, text: str) -> None:
        sys.stderr.write(text)
        sys.stderr.flush()


@contextmanager
def reporting(verbose: bool = False, quiet: bool = False) -> Iterator[Console]:
    """Run a command's work, and turn its failure into a message and an exit status."""
    console, log = Console(verbose, quiet), logging.getLogger("taichi_svo")
    log.addHandler(console)
    log.setLevel(logging.INFO)
    log.propagate = False
    # Without any handler, Python would print what other libraries log.
    logging.getLogger().addHandler(silence := logging.NullHandler())
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", taichi_svo.SvoWarning)
            warnings.showwarning = lambda message, *_, **__: console.say(f"Warning: {message}")
            yield console
    except (Exception, KeyboardInterrupt, _Terminated) as error:
        raise SystemExit(console.report(error)) from None
    finally:
        console.finish()
        log.removeHandler(console)
        logging.getLogger().removeHandler(silence)
        signal.signal(signal.SIGTERM, previous)


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


def explain(error: BaseException) -> tuple[str, int]:
    # Taichi wraps whatever interrupts it while it translates a kernel.
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt | _Terminated):
            number = signal.SIGTERM if isinstance(cause, _Terminated) else signal.SIGINT
            return "Interrupted.", 128 + number
        cause = cause.__context__
    if isinstance(error, taichi_svo.SvoError):
        return f"Error: {error}", 2 if isinstance(error, taichi_svo.OptionError) else 1
    if isinstance(error, MemoryError):
        return "Error: out of memory. Lower --memory-limit, or convert the mesh to binary PLY.", 1
    detail = ["", *str(error).strip().splitlines()][-1]
    return f"Error: {type(error).__name__}: {detail}\nRun again with -v for the traceback.", 1
