"""Reach a Dask cluster, check its workers, and run tasks on them."""

import asyncio
import itertools
import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from taichi_svo import __version__
from taichi_svo.cluster import probe
from taichi_svo.core.errors import BackendError, OptionError
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.runtime import cuda
from taichi_svo.storage.spool import SharedSpool

_CONNECT_SECONDS = 5
_RESULT_SECONDS = 10
_WORKER_WAIT_SECONDS = 60


class Cluster:
    """A client, and the folder that it shares with the workers."""

    def __init__(self, client: Any, context: BuildContext) -> None:
        self._client = client
        self.folder = context.outputs[0].folder
        self._name, self._numbers = f"taichi_svo-{uuid.uuid4().hex}", itertools.count()
        self._unfinished: set[Any] = set()
        context.progress("connect", 0.0)
        self._await_workers()
        shared = {str(output.folder): output.folder.parents[1] for output in context.outputs}
        if scratch := context.budget.temp_dir:
            shared[str(scratch)] = scratch
        self._check_workers(shared)
        self.spool = SharedSpool.within(self.folder)  # for the triangles

    def workers(self) -> list[str]:
        return list(self._client.nthreads())

    def submit(self, task: Callable[..., Any], *needs: Sequence[Any], on: str | None = None) -> Any:
        """A future of ``task``, called with a list of results for each of these lists of futures.

        It runs on the named worker, if that lives. Dask runs again whatever a lost worker had.
        """
        # As bytes, which Dask neither searches nor rebuilds, and the scheduler need not unpack.
        arguments = pickle.dumps(task), *map(list, needs)
        place = {"workers": [on], "allow_other_workers": True} if on else {}
        number = next(self._numbers)
        key = f"{self._name}-{number}"
        future = self._client.submit(probe.call, *arguments, key=key, priority=-number, **place)
        self._unfinished.difference_update(*needs)  # they go with the future that needs them
        self._unfinished.add(future)
        return future

    def cancel(self) -> None:
        if self._unfinished:
            with suppress(Exception):
                self._client.cancel(list(self._unfinished))

    def result(self, future: Any) -> Any:
        while True:
            try:
                result = future.result(timeout=_RESULT_SECONDS)
            except (TimeoutError, asyncio.TimeoutError):
                if future.status == "error":
                    raise
                self._await_workers()
            else:
                self._unfinished.remove(future)
                future.release()
                return result

    def _await_workers(self) -> None:
        deadline = time.monotonic() + _WORKER_WAIT_SECONDS
        while not self.workers():
            if time.monotonic() > deadline:
                raise BackendError(
                    f"The cluster has had no workers for {_WORKER_WAIT_SECONDS} s. "
                    "Start some with 'dask worker', then build again."
                )
            time.sleep(0.2)

    def _check_workers(self, folders: dict[str, Path]) -> None:
        """``folders`` maps those to try to the names by which the user knows them."""
        remedy = f"Install taichi-svo {__version__} on every worker."
        try:
            findings = self._client.run(probe.inspect_worker, list(folders))
        except Exception as error:
            raise BackendError(f"A worker cannot run taichi-svo ({error}). {remedy}") from error
        for address, (version, hidden) in findings.items():
            if version != __version__:
                raise BackendError(f"The worker {address} runs taichi-svo {version}. {remedy}")
            if hidden:
                raise BackendError(
                    f"The worker {address} cannot write to {folders[hidden[0]]}. Put the output "
                    "and the scratch files in folders that all workers have under the same path."
                )


@contextmanager
def connected(scheduler: str | None, client: Any, context: BuildContext) -> Iterator[Cluster]:
    if scheduler is not None and client is not None:
        raise OptionError("Give either a scheduler or a client, not both.")
    if not context.outputs:
        raise OptionError("A cluster build needs an output, in a folder that the workers share.")
    distributed = _distributed()
    with ExitStack() as stack:
        if scheduler == "local":
            scheduler = stack.enter_context(_local_cluster(context.arch)).scheduler_address
        if client is None:
            client = stack.enter_context(_connect(str(scheduler)))
        try:
            cluster = Cluster(client, context)
            stack.callback(cluster.cancel)
            yield cluster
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

    is_cpu = arch == "cpu" or (arch == "auto" and not cuda.suits_auto())
    return _distributed().LocalCluster(
        n_workers=CPU_COUNT if is_cpu else 1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={"TI_CPU_MAX_NUM_THREADS": "1"},
    )
