"""Hand the whole models of a batch to a cluster's workers."""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

from taichi_svo.api.batch_result import BuildResult, Maker, built, built_by
from taichi_svo.cluster.connection import Workers, client_for, needs_outputs
from taichi_svo.core.arguments import checked_progress
from taichi_svo.core.errors import BackendError, SvoWarning, warn
from taichi_svo.core.job_options import BatchOptions
from taichi_svo.pipeline.plan import Job
from taichi_svo.runtime.helper import Helper
from taichi_svo.runtime.host import kernel_lock

_UNDER_WAY_PER_WORKER = 2  # One model is being built, and the next lies ready.

_helper = cache(Helper)  # Under a time limit, a worker has this process do its builds.


def on_a_cluster(
    make: Maker,
    jobs: Sequence[Job],
    options: BatchOptions,
    without_work: Callable[[Job], BuildResult | None],
) -> Generator[BuildResult, None, None]:
    """Yield the jobs' results in order. Jobs that ``without_work`` settles are not sent out."""
    needs_outputs(any(job.outputs for job in jobs))
    progress, remote = checked_progress(options.progress), _for_workers(options)
    with client_for(options.scheduler, options.client, options.arch) as client:
        workers, checked, waiting = Workers(client), set[str](), deque(enumerate(jobs))
        under_way: dict[Any, int] = {}  # It maps each future to the number of its job.
        results: dict[int, BuildResult] = {}

        def hand_out() -> None:
            """Submit jobs until all workers are busy. Count them anew, as more may join."""
            addresses = set(workers.workers())
            while waiting and len(under_way) < _UNDER_WAY_PER_WORKER * max(1, len(addresses)):
                number, job = waiting.popleft()
                if result := without_work(job):
                    results[number] = result
                    continue
                if not addresses <= checked:
                    workers.check({p.parent: p.parent for p in job.outputs}, remote.temp_dir)
                    checked.update(addresses)
                task = partial(_on_a_worker, make, _absolute(job), remote)
                under_way[workers.submit(task)] = number

        with workers.cancelling():
            for wanted in range(len(jobs)):
                while wanted not in results:
                    hand_out()
                    for future in workers.finished_among(under_way):
                        number = under_way.pop(future)
                        results[number] = _result(workers, jobs[number], future)
                    progress("models", (wanted + len(results)) / len(jobs))
                yield results.pop(wanted)


def _result(workers: Workers, job: Job, pending: Any) -> BuildResult:
    try:
        answer: tuple[BuildResult, list[str]] = workers.result(pending)
    except workers.killed_by_task:
        error = BackendError(f"{job.source}: its workers died. Give them more memory.")
        return BuildResult(job.source, (), "failed", error)
    result, messages = answer
    for message in messages:
        warn(message)
    return replace(result, source=job.source, outputs=() if result.error else job.outputs)


def _absolute(job: Job) -> Job:
    """Return the job with absolute paths, since a worker has its own current folder."""
    return Job(job.source.absolute(), tuple(path.absolute() for path in job.outputs))


def _for_workers(options: BatchOptions) -> BatchOptions:
    given = options.given
    paths = {
        name: Path(given[name]).absolute() for name in ("texture", "temp_dir") if name in given
    }
    return replace(options, scheduler=None, client=None, progress=None, **cast(Any, paths))


def _on_a_worker(make: Maker, job: Job, options: BatchOptions) -> tuple[BuildResult, list[str]]:
    """Return a job's result and its warnings, which only one thread at a time can catch."""
    with kernel_lock(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SvoWarning)
        if options.timeout is None:
            result = built(make, job, options)
        else:
            result = built_by(_helper(), make, job, options)
            _helper().take_remarks()()
    return result, [str(found.message) for found in caught if found.category is SvoWarning]
