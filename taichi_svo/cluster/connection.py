"""Reach a Dask cluster, check its workers, and run tasks on them."""

import asyncio
import itertools
import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from taichi_svo import __version__
from taichi_svo.cluster import probe
from taichi_svo.core.arguments import PathLike
from taichi_svo.core.errors import BackendError, OptionError
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.runtime import cuda
from taichi_svo.storage.spool import SharedSpool

_CONNECT_SECONDS = 5
_RESULT_SECONDS = 10
_GLANCE_SECONDS, _POLL_SECONDS = 0.5, 0.002
_WORKER_WAIT_SECONDS = 60


class Workers:
    """A client, with at least one worker."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._name, self._numbers = f"taichi_svo-{uuid.uuid4().hex}", itertools.count()
        self._unfinished: set[Any] = set()
        self.killed_by_task: type[Exception] = _distributed().KilledWorker
        self._await_workers()

    def workers(self) -> list[str]:
        return list(self._client.nthreads())

    def submit(self, task: Callable[..., Any], *needs: Sequence[Any], on: str | None = None) -> Any:
        """Submit ``task``, which is called with a list of results for each list of futures.

        It runs on the named worker, if that lives. Dask runs again whatever a lost worker had.
        """
        # The task goes as bytes, so Dask does not search it and the scheduler need not unpack it.
        arguments = pickle.dumps(task), *map(list, needs)
        place = {"workers": [on], "allow_other_workers": True} if on else {}
        number = next(self._numbers)
        key = f"{self._name}-{number}"
        future = self._client.submit(probe.call, *arguments, key=key, priority=-number, **place)
        self._unfinished.difference_update(*needs)  # They end with the future that needs them.
        self._unfinished.add(future)
        return future

    @contextmanager
    def cancelling(self) -> Iterator[None]:
        """Cancel whatever is still unfinished when the block ends."""
        try:
            yield
        finally:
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

    def finished_among(self, futures: Iterable[Any]) -> list[Any]:
        """Return the futures that are done, after a short wait for one. There may be none."""
        pending, deadline = list(futures), time.monotonic() + _GLANCE_SECONDS
        while pending and not any(future.done() for future in pending):
            if time.monotonic() > deadline:
                self._await_workers()
                break
            time.sleep(_POLL_SECONDS)
        return [future for future in pending if future.done()]

    def _await_workers(self) -> None:
        deadline = time.monotonic() + _WORKER_WAIT_SECONDS
        while not self.workers():
            if time.monotonic() > deadline:
                raise BackendError(
                    f"The cluster has had no workers for {_WORKER_WAIT_SECONDS} s. "
                    "Start some with 'dask worker', then build again."
                )
            time.sleep(0.2)

    def check(self, shared: dict[Path, Path], temp_dir: PathLike | None) -> None:
        """Check the workers' version and write access. ``shared`` maps folders to shown names."""
        shared = shared | {Path(temp_dir): Path(temp_dir)} if temp_dir else shared
        folders = {str(folder.absolute()): name for folder, name in shared.items()}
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


class Cluster(Workers):
    """The workers of one build, and the folder that the client shares with them."""

    def __init__(self, client: Any, context: BuildContext) -> None:
        context.progress("connect", 0.0)
        super().__init__(client)
        shared = {output.folder: output.folder.parents[1] for output in context.outputs}
        self.check(shared, context.budget.temp_dir)
        self.folder = context.outputs[0].folder

    def new_spool(self) -> SharedSpool:
        """Begin the `spool` that takes the triangles of the next mesh."""
        self.spool = SharedSpool.within(self.folder)
        return self.spool


def needs_outputs(has_outputs: bool) -> None:
    if not has_outputs:
        raise OptionError("A cluster build needs an output, in a folder that the workers share.")


@contextmanager
def connected(scheduler: str | None, client: Any, context: BuildContext) -> Iterator[Cluster]:
    needs_outputs(bool(context.outputs))
    with client_for(scheduler, client, context.arch) as reached:
        cluster = Cluster(reached, context)
        with cluster.cancelling():
            yield cluster


@contextmanager
def client_for(scheduler: str | None, client: Any, arch: str) -> Iterator[Any]:
    if scheduler is not None and client is not None:
        raise OptionError("Give either a scheduler or a client, not both.")
    distributed = _distributed()
    with ExitStack() as stack:
        if scheduler == "local":
            scheduler = stack.enter_context(_local_cluster(arch)).scheduler_address
        try:
            yield stack.enter_context(_connect(str(scheduler))) if client is None else client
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
    """Start a cluster with a single-threaded worker for each core, or one worker for a GPU."""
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
