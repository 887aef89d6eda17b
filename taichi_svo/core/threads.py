"""Let two host stages run side by side. NumPy releases the interpreter lock while it works."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_WORTH_A_THREAD_SECONDS = 0.005


def prefetched(items: Iterable[T]) -> Iterator[T]:
    """Yield the items, none of which may be None, while another thread makes the next one."""
    iterator, started = iter(items), time.perf_counter()
    item = next(iterator, None)
    if item is not None and time.perf_counter() - started < _WORTH_A_THREAD_SECONDS:
        yield item
        item = next(iterator, None)  # A small input ends here, and needs no thread.
    with ThreadPoolExecutor(1) as thread:
        while item is not None:
            coming = thread.submit(next, iterator, None)
            yield item
            item = coming.result()


class Background:
    """Runs jobs in order on another thread. A job's error is raised by a later call."""

    def __init__(self, most_waiting: int) -> None:
        """Let the sizes of the unfinished jobs add up to at most ``most_waiting``."""
        self._thread, self._most_waiting = ThreadPoolExecutor(1), most_waiting
        self._jobs: deque[tuple[Future[object], int]] = deque()

    def submit(self, job: Callable[[], object], size: int) -> None:
        while self._jobs and size + sum(held for _, held in self._jobs) > self._most_waiting:
            self._jobs.popleft()[0].result()
        self._jobs.append((self._thread.submit(job), size))

    def finish(self) -> None:
        while self._jobs:
            self._jobs.popleft()[0].result()
        self._thread.shutdown()
