"""A *helper*: a child process that runs our functions. Unlike a thread, it can be stopped.

The parent pickles a function and its arguments to the helper's input. The helper answers with
(kind, value) pairs: any number of reports, and then the result or the error.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Lock, Thread
from typing import IO, Any, TypeVar, cast

from taichi_svo.core.errors import BackendError, SvoWarning, warn
from taichi_svo.runtime.cache import preparation_listeners
from taichi_svo.runtime.children import python_command

T = TypeVar("T")

_PREPARING, _WARNING, _NOTICE, _RESULT, _ERROR, _ENDED = range(6)
_GRACE_SECONDS = 0.7  # This is how long a helper may tidy up before it is killed.


class TimeIsUp(Exception):
    """A call ran over its time limit, and its helper was stopped."""


class Helper:
    """A child process, which starts with the first call and again after a call has ended it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._answers: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._changing, self._is_closed = Lock(), False
        self._remarks: list[tuple[int, str]] = []

    def call(self, work: Callable[[], T], seconds: float | None = None) -> T:
        """Return the work's result within ``seconds``, not counting start-up and kernel loading."""
        request = pickle.dumps(work)
        try:
            with suppress(BrokenPipeError):  # Its end is then reported among the answers.
                requests = self._started()
                pickle.dump(request, requests)
                requests.flush()
            kind, value = self._outcome(seconds)
        except BaseException:
            self._stop()
            raise
        if kind == _ENDED:
            raise BackendError(
                f"A helper process ended with status {self._stop()}. "
                "If memory ran out, lower the memory limit."
            )
        if kind == _ERROR:
            raise value
        return cast(T, value)

    def take_remarks(self) -> Callable[[], None]:
        """Return a function that repeats the warnings and notices so far on the calling thread."""
        remarks, self._remarks = self._remarks, []

        def repeat() -> None:
            for kind, text in remarks:
                (warn if kind == _WARNING else logging.getLogger("taichi_svo").info)(text)

        return repeat

    def close(self) -> None:
        """Stop the helper for good, from any thread. A call that is under way then fails."""
        self._is_closed = True
        self._stop()

    def _started(self) -> IO[bytes]:
        with self._changing:
            if self._is_closed:
                raise BackendError("The helper has been closed.")
            if self._process is None:
                # In a group of its own, one signal reaches its decoders too, and Ctrl-C only us.
                self._process = subprocess.Popen(
                    python_command(__name__, "_serve"),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
                    start_new_session=True,
                )
                self._answers = SimpleQueue()
                _listen(self._process.stdout, self._answers.put, (_ENDED, None))
            assert self._process.stdin
            return self._process.stdin

    def _outcome(self, seconds_left: float | None) -> tuple[int, Any]:
        pauses = 1  # The clock stands until the helper has unpickled the work.
        while True:
            since, limit = time.monotonic(), None if pauses else seconds_left
            try:
                kind, value = self._answers.get(timeout=limit)
            except Empty:
                raise TimeIsUp from None
            if limit is not None:
                seconds_left = max(0.0, limit - (time.monotonic() - since))
            if kind == _PREPARING:
                pauses += 1 if value else -1
            elif kind in (_WARNING, _NOTICE):
                self._remarks.append((kind, value))
            else:
                return kind, value

    def _stop(self) -> int | None:
        """End the process and return its status. SIGTERM comes first, to let publishing finish."""
        with self._changing:
            process, self._process = self._process, None
            if process is None:
                return None
            _signal_group(process.pid, kills=False)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_SECONDS)
            _signal_group(process.pid, kills=True)
            with suppress(OSError):
                cast(IO[bytes], process.stdin).close()
            return process.wait()


def _signal_group(leader: int, kills: bool) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)
        else:
            os.killpg(leader, signal.SIGKILL if kills else signal.SIGTERM)


def _listen(pipe: Any, take: Callable[[Any], None], last: object) -> None:
    """On a thread, hand over whatever comes through the pipe, and ``last`` when it has closed."""

    def read() -> None:
        with suppress(Exception), pipe:
            while True:
                take(pickle.load(pipe))
        take(last)

    Thread(target=read, daemon=True).start()


def _serve() -> None:
    answers, sending = os.fdopen(os.dup(1), "wb"), Lock()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Taichi prints to it now and then.
    requests: SimpleQueue[bytes] = SimpleQueue()

    def answer(kind: int, value: object) -> None:
        data = pickle.dumps((kind, value))
        with sending:
            answers.write(data)
            answers.flush()

    def take(request: bytes | None) -> None:
        if request is None:  # The parent was killed, and a new run may want our outputs.
            _signal_group(os.getpid(), kills=True)
        else:
            requests.put(request)

    class Notices(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            answer(_NOTICE, record.getMessage())

    logging.getLogger().addHandler(logging.NullHandler())
    logging.getLogger("taichi_svo").addHandler(Notices())
    logging.getLogger("taichi_svo").setLevel(logging.INFO)
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", SvoWarning)
    warnings.showwarning = lambda message, *_, **__: answer(_WARNING, str(message))
    preparation_listeners.append(lambda begins: answer(_PREPARING, begins))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _listen(sys.stdin.buffer, take, None)
    try:
        while True:
            try:
                work = pickle.loads(requests.get())
                answer(_PREPARING, False)
                answer(_RESULT, work())
            except Exception as error:
                answer(_ERROR, error)
    finally:
        if taichi := sys.modules.get("taichi"):
            with suppress(Exception):
                taichi.reset()  # This saves the kernels that it has compiled.
        os._exit(0)
