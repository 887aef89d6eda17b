"""Build a batch on this machine, in several *tracks*.

A small model cannot keep several cores busy, and a slow one must not hold up the others. So each
track takes the next job whenever it is free. The caller's own thread is the first track, and starts
at once. Any other is a thread that feeds a helper process. With a time limit all tracks are of that
kind, since only a process can be stopped.
"""

import os
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import Condition, Thread

from taichi_svo.api.batch_result import BuildResult, Maker, built, built_by
from taichi_svo.core.arguments import checked_progress
from taichi_svo.core.budget import ALLOWANCE_MEGABYTES, MEGABYTE
from taichi_svo.core.errors import MemoryLimitError, OptionError
from taichi_svo.core.job_options import BatchOptions
from taichi_svo.formats import archives, table
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.plan import Job
from taichi_svo.runtime.children import can_start_python
from taichi_svo.runtime.helper import Helper
from taichi_svo.voxelize.kernels import binning

_MOST_TRACKS = 8
_LEAST_MEGABYTES = 256  # A track gets at least this, beside its process's allowance.
_MANY_JOBS = 16  # With fewer, the first track is usually done before a helper has started.
_PATIENCE_SECONDS = 1.0  # After this, helpers start however few jobs there are.
_LARGE = 1 / 64  # A file is large if it has this share of a track's memory.
_PACKING = 20  # An archive may be expected to grow by this factor.
_AHEAD_PER_TRACK = 2  # So many results may wait for a caller who is busy.
_TREES_PER_TRACK = 16  # So many may wait at all, if they hold their trees.


def on_this_machine(
    make: Maker,
    jobs: Sequence[Job],
    options: BatchOptions,
    without_work: Callable[[Job], BuildResult | None],
) -> Generator[BuildResult, None, None]:
    """Yield the jobs' results in order. Jobs that ``without_work`` settles are not built."""
    has_helpers = can_start_python() and not table.has_additions()
    if options.timeout is not None and not has_helpers:
        raise OptionError("A timeout needs a second process, which this program cannot start.")
    # This comes first, or a missing back end would fail each input in turn.
    with device_for(options.arch, [binning.__name__]) as device:
        if device.arch in ("vulkan", "metal"):  # A helper would not choose these by itself.
            options = replace(options, arch=device.arch)
    tracks = _Tracks(make, jobs, options, without_work, has_helpers)
    try:
        yield from map(tracks.result, range(len(jobs)))
    finally:
        tracks.close()


class _Tracks:
    def __init__(
        self,
        make: Maker,
        jobs: Sequence[Job],
        options: BatchOptions,
        without_work: Callable[[Job], BuildResult | None],
        has_helpers: bool,
    ) -> None:
        self._make, self._jobs, self._options = make, jobs, options
        self._without_work, self._progress = without_work, checked_progress(options.progress)
        limit = float(options.memory_limit)
        fitting = int((limit + ALLOWANCE_MEGABYTES) // (_LEAST_MEGABYTES + ALLOWANCE_MEGABYTES))
        count = max(1, min(max(2, os.cpu_count() or 1), _MOST_TRACKS, fitting, len(jobs)))
        # A large mesh may be loaded whole, on top of the limit, so only one is built at a time.
        self._is_large = [
            _bytes_to_read(j.source) > _LARGE * MEGABYTE * limit / count for j in jobs
        ]
        self._count = count if has_helpers and not all(self._is_large) else 1
        self._share = (limit + ALLOWANCE_MEGABYTES) / self._count - ALLOWANCE_MEGABYTES
        self._changed = Condition()
        self._waiting, self._running = dict.fromkeys(range(len(jobs))), set[int]()
        self._results: dict[int, tuple[BuildResult | BaseException, Callable[[], None]]] = {}
        self._wanted, self._is_wanted_now, self._done, self._reported = 0, False, 0, 0
        self._is_paused = self._is_closed = False
        self._builds_here = options.timeout is None
        self._helpers = [Helper() for _ in range(self._count - self._builds_here)]
        self._threads = [Thread(target=self._feed, args=[h], daemon=True) for h in self._helpers]
        for thread in self._threads:
            thread.start()

    def result(self, number: int) -> BuildResult:
        self._want(number, now=True)
        while number not in self._results:
            with self._changed:
                own = self._take() if self._builds_here else None
                if own is None and number not in self._results:
                    self._changed.wait(_PATIENCE_SECONDS)
            if own is not None:
                self._finish(own, self._built(own, None, self._share), lambda: None)
            self._report()
        result, repeat_remarks = self._results.pop(number)
        if isinstance(result, BaseException):
            raise result
        if isinstance(result.error, MemoryLimitError) and self._count > 1:
            result = self._built_alone(number)
        else:
            repeat_remarks()
        self._report()
        self._want(number + 1, now=False)
        return result

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        closing = [Thread(target=helper.close) for helper in self._helpers]
        for thread in closing:
            thread.start()
        for thread in closing + self._threads:
            thread.join()

    def _feed(self, helper: Helper) -> None:
        with self._changed:
            if self._builds_here and len(self._jobs) < _MANY_JOBS:
                self._changed.wait_for(lambda: self._is_closed, _PATIENCE_SECONDS)
        while True:
            with self._changed:
                while (number := self._take()) is None:
                    if self._is_closed:
                        return
                    self._changed.wait()
            try:
                result: BuildResult | BaseException = self._built(number, helper, self._share)
            except BaseException as error:  # The caller's thread raises it.
                result = error
            self._finish(number, result, helper.take_remarks())

    def _take(self) -> int | None:
        """Claim the first job that may begin now, if any. The caller must hold the lock."""
        ahead = len(self._jobs) if self._jobs[0].outputs else _TREES_PER_TRACK * self._count
        end = self._wanted + (ahead if self._is_wanted_now else _AHEAD_PER_TRACK * self._count)
        takes_large = not any(self._is_large[number] for number in self._running)
        number = next((n for n in self._waiting if takes_large or not self._is_large[n]), end)
        if number >= end or self._is_paused or self._is_closed:
            return None
        del self._waiting[number]
        self._running.add(number)
        return number

    def _built(self, number: int, helper: Helper | None, megabytes: float) -> BuildResult:
        job = self._jobs[number]
        options = replace(self._options, memory_limit=megabytes, progress=self._report)
        if result := self._without_work(job):
            return result
        if helper is None:
            return built(self._make, job, options)
        return built_by(helper, self._make, job, options)

    def _built_alone(self, number: int) -> BuildResult:
        """Build a job again with all the memory, after a track's share proved too little."""
        with self._changed:
            self._is_paused = True
            self._changed.wait_for(lambda: not self._running)
        helper = None if self._builds_here else self._helpers[0]
        result = self._built(number, helper, self._options.memory_limit)
        if helper:
            helper.take_remarks()()
        self._is_paused = False
        return result

    def _finish(
        self, number: int, result: BuildResult | BaseException, remarks: Callable[[], None]
    ) -> None:
        with self._changed:
            self._running.remove(number)
            self._results[number], self._done = (result, remarks), self._done + 1
            self._changed.notify_all()

    def _want(self, number: int, now: bool) -> None:
        with self._changed:
            self._wanted, self._is_wanted_now = number, now
            self._changed.notify_all()

    def _report(self, *_: object) -> None:
        """Report finished jobs. The caller's track also calls this while it builds."""
        while self._reported < self._done:
            self._reported += 1
            self._progress("models", self._reported / len(self._jobs))


def _bytes_to_read(path: Path) -> int:
    size = 0
    for file in (path, *map(path.with_suffix, table.format_of(path).companions)):
        with suppress(OSError):
            size += file.stat().st_size
    return size * _PACKING if archives.is_archive(path) else size
