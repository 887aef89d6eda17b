"""Build a batch on this machine. Small models are built side by side, since one cannot keep several
cores busy.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from threading import Event

from taichi_svo.api.batch_result import BuildResult, built
from taichi_svo.core.budget import MEGABYTE
from taichi_svo.core.errors import OutputError
from taichi_svo.core.options import BuildOptions
from taichi_svo.formats import archives, table
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.plan import Job
from taichi_svo.runtime.device import SavedDevice
from taichi_svo.runtime.saved.library import lane
from taichi_svo.voxelize.kernels import binning

_MOST_LANES = 4  # beyond which Python's interpreter lock sets the pace
_LEAST_MEGABYTES = 256  # for each lane
_LEAST_JOBS = 16  # since a lane takes about a second to load its kernels
_SMALL = 1 / 64  # of a lane's memory, for a file's size
_PACKING = 20  # how much an archive may be expected to grow


def on_this_machine(
    jobs: Sequence[Job], options: BuildOptions, without_work: Callable[[Job], BuildResult | None]
) -> Generator[BuildResult, None, None]:
    """In the order of the jobs. Those for which ``without_work`` has a result are not built."""
    # At once, or a missing back end would fail each input in turn.
    with device_for(options.arch, [binning.__name__]) as device:
        has_lanes = isinstance(device, SavedDevice)  # Taichi's Python side has a single runtime
    has_ended, under_way = Event(), deque[tuple[Job, Future[BuildResult]]]()

    def stop_if_ended(stage: str, share: float) -> None:
        if has_ended.is_set():
            raise CancelledError

    lanes = min(os.cpu_count() or 1, _MOST_LANES, int(options.memory_limit // _LEAST_MEGABYTES))
    if lanes < 2 or len(jobs) < _LEAST_JOBS or not has_lanes:
        lanes = 0
    alone = replace(options, progress=None)
    shared = replace(alone, progress=stop_if_ended, memory_limit=alone.memory_limit / (lanes or 1))

    def finished(most_left: int) -> Iterator[BuildResult]:
        while len(under_way) > most_left:
            job, future = under_way.popleft()
            if isinstance(future.result().error, OutputError):  # perhaps for want of memory
                wait([other for _, other in under_way])
                yield built(job, alone)
            else:
                yield future.result()

    with ThreadPoolExecutor(lanes or 1, initializer=_take_lane, initargs=(count(),)) as threads:
        try:
            for job in jobs:
                result = without_work(job)
                is_small = _bytes_to_read(job.source) < shared.memory_limit * MEGABYTE * _SMALL
                if lanes and is_small and not result:
                    under_way.append((job, threads.submit(built, job, shared)))
                    yield from finished(2 * lanes)
                else:
                    yield from finished(0)
                    yield result or built(job, alone)
            yield from finished(0)
        finally:
            has_ended.set()


def _take_lane(numbers: Iterator[int]) -> None:
    lane.number, lane.is_taken = next(numbers), True


def _bytes_to_read(path: Path) -> int:
    size = 0
    for file in (path, *map(path.with_suffix, table.format_of(path).companions)):
        with suppress(OSError):
            size += file.stat().st_size
    return size * _PACKING if archives.is_archive(path) else size
