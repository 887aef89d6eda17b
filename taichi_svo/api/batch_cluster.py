"""Hand the whole models of a batch to a cluster's workers."""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from taichi_svo.api.batch_result import BuildResult, built
from taichi_svo.cluster.connection import Workers, client_for, needs_outputs
from taichi_svo.core.errors import (
    BackendError,
    SvoWarning,
    warn,
)
from taichi_svo.core.options import BuildOptions
from taichi_svo.pipeline.plan import Job
from taichi_svo.runtime.host import kernel_lock

_AHEAD_PER_WORKER = 16  # models, so that a large one does not leave the other workers idle


def on_a_cluster(
    jobs: Sequence[Job], options: BuildOptions, without_work: Callable[[Job], BuildResult | None]
) -> Generator[BuildResult, None, None]:
    """In the order of the jobs. Those for which ``without_work`` has a result stay here."""
    needs_outputs(any(job.outputs for job in jobs))
    with client_for(options.scheduler, options.client, options.arch) as client:
        workers, remote, is_checked = Workers(client), _for_workers(options), False
        most, under_way = _AHEAD_PER_WORKER * len(workers.workers()), deque[tuple[Job, Any]]()
        with workers.cancelling():
            for job in jobs:
                if not (pending := without_work(job)):
                    if not is_checked:
                        workers.check({p.parent: p.parent for p in job.outputs}, remote.temp_dir)
                        is_checked = True
                    pending = workers.submit(partial(_on_a_worker, _absolute(job), remote))
                under_way.append((job, pending))
                if len(under_way) > most:
                    yield _result(workers, *under_way.popleft())
            while under_way:
                yield _result(workers, *under_way.popleft())


def _result(workers: Workers, job: Job, pending: Any) -> BuildResult:
    if isinstance(pending, BuildResult):
        return pending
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
    """A worker has a current folder of its own."""
    return Job(job.source.absolute(), tuple(path.absolute() for path in job.outputs))


def _for_workers(options: BuildOptions) -> BuildOptions:
    paths: dict[str, Any] = {name: getattr(options, name) for name in ("texture", "temp_dir")}
    paths = {name: path and Path(path).absolute() for name, path in paths.items()}
    return replace(options, scheduler=None, client=None, progress=None, **paths)


def _on_a_worker(job: Job, options: BuildOptions) -> tuple[BuildResult, list[str]]:
    """With the warnings, for the client to show. Catching them is for one thread at a time."""
    with kernel_lock(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SvoWarning)
        result = built(job, options)
    return result, [str(found.message) for found in caught if found.category is SvoWarning]
