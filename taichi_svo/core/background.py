"""Let a stage that takes data run beside the one that makes it."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Background:
    """Runs jobs in order on another thread. A job's error is raised by a later call."""

    def __init__(self, most_waiting: int) -> None:
        """``most_waiting`` bounds the summed sizes of the jobs that have not ended."""
        self._thread, self._most_waiting = ThreadPoolExecutor(1), most_waiting
        self._jobs: deque[tuple[Future[None], int]] = deque()

    def submit(self, job: Callable[[], None], size: int) -> None:
        while self._jobs and size + sum(held for _, held in self._jobs) > self._most_waiting:
            self._jobs.popleft()[0].result()
        self._jobs.append((self._thread.submit(job), size))

    def finish(self) -> None:
        while self._jobs:
            self._jobs.popleft()[0].result()
        self._thread.shutdown()
