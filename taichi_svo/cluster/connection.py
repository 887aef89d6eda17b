"""Reach a Dask cluster, check its workers, and run tasks on them."""

import asyncio
import logging
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from taichi_svo import __version__
from taichi_svo.cluster import probe
from taichi_svo.errors import BackendError, OptionError
from taichi_svo.pipeline.local import Run
from taichi_svo.storage.spool import SharedSpool

T = TypeVar("T")

_CONNECT_SECONDS = 5
_RESULT_SECONDS = 30
_WORKER_WAIT_SECONDS = 60


class Cluster:
    """A client, and the folder that it shares with the workers."""

    def __init__(self, client: Any, run: Run) -> None:
        self._client, self._progress = client, run.progress
        self.folder = run.outputs[0].folder
        self._progress("connect", 0.0)
        self._await_workers()
        self._check_workers([output.folder for output in run.outputs])
        self.spool = SharedSpool.within(self.folder)  # for the triangles

    def worker_count(self) -> int:
        return len(self._client.nthreads())

    def map(self, stage: str, function: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
        """The results in order. Dask runs again whatever a lost worker had."""
        self._progress(stage, 0.0)
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        name, waiting, results = f"{stage}-{uuid.uuid4().hex}", {}, {}
        try:
            for number, task in enumerate(tasks):
                # Bound, or Dask would search the task for futures and rebuild its dataclasses.
                future = self._client.submit(partial(function, task), key=f"{name}-{number}")
                future.add_done_callback(lambda _, number=number: finished.put(number))
                waiting[number] = future
            while waiting:
                try:
                    number = finished.get(timeout=1)
                    results[number] = waiting[number].result(timeout=_RESULT_SECONDS)
                except queue.Empty:
                    self._await_workers()
                except (
                    TimeoutError,
                    asyncio.TimeoutError,
                ):  # lost, and being redone
                    finished.put(number)
                    self._await_workers()
                else:
                    waiting.pop(number).release()
                    self._progress(stage, len(results) / len(tasks))
        except BaseException:
            with suppress(Exception):
                self._client.cancel(list(waiting.values()))
            raise
        return [results[number] for number in range(len(tasks))]

    def _await_workers(self) -> None:
        deadline = time.monotonic() + _WORKER_WAIT_SECONDS
        while not self.worker_count():
            if time.monotonic() > deadline:
                raise BackendError(
                    f"The cluster has had no workers for {_WORKER_WAIT_SECONDS} s. "
                    "Start some with 'dask worker', then build again."
                )
            time.sleep(0.2)

    def _check_workers(self, folders: list[Path]) -> None:
        remedy = f"Install taichi-svo {__version__} on every worker."
        try:
            findings = self._client.run(probe.inspect_worker, [str(folder) for folder in folders])
        except Exception as error:
            raise BackendError(f"A worker cannot run taichi-svo ({error}). {remedy}") from error
        for address, (version, hidden) in findings.items():
            if version != __version__:
                raise BackendError(f"The worker {address} runs taichi-svo {version}. {remedy}")
            if hidden:
                raise BackendError(
                    f"The worker {address} cannot write to {Path(hidden[0]).parents[1]}. Put the "
                    "output in a folder that all workers have under the same path."
                )


@contextmanager
def connected(scheduler: str | None, client: Any, run: Run) -> Iterator[Cluster]:
    if scheduler is not None and client is not None:
        raise OptionError("Give either a scheduler or a client, not both.")
    if not run.outputs:
        raise OptionError("A cluster build needs an output, in a folder that the workers share.")
    distributed = _distributed()
    with ExitStack() as stack:
        if scheduler == "local":
            scheduler = stack.enter_context(_local_cluster(run.arch)).scheduler_address
        if client is None:
            client = stack.enter_context(_connect(str(scheduler)))
        try:
            yield Cluster(client, run)
        except (
            distributed.KilledWorker,
            distributed.CancelledError,
            distributed.comm.CommClosedError,
        ) as error:
            raise BackendError(
                f"The cluster gave up the build ({type(error).__name__}). Look at its logs, "
                "and give each worker more memory than the memory limit."
            ) from error


def _distributed() -> Any:
    try:
        return import_module("distributed")
    except ImportError:
        raise BackendError(
            "A cluster build needs Dask. Install taichi-svo with its 'cluster' extra."
        ) from None


def _connect(address: str) -> Any:
    try:
        return _distributed().Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise BackendError(
            f"The Dask scheduler at {address} cannot be reached ({error}). "
            "Check the address, and that 'dask scheduler' runs there."
        ) from error


def _local_cluster(arch: str) -> Any:
    """A single-threaded worker for each core, or one worker for a GPU."""
    from dask.system import CPU_COUNT

    return _distributed().LocalCluster(
        n_workers=CPU_COUNT if arch in ("auto", "cpu") else 1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={"TI_CPU_MAX_NUM_THREADS": "1"},
    )
