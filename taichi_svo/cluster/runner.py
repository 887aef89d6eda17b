"""The workers as a `dag.steps.StepRunner`."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle
from typing import Any

from taichi_svo.cluster import worker
from taichi_svo.cluster.connection import Cluster
from taichi_svo.cluster.tasks import WorkerSetup


class ClusterRunner:
    """Steps go round the workers, or Dask would keep each where its inputs lie."""

    def __init__(self, cluster: Cluster, setup: WorkerSetup) -> None:
        self._cluster, self._setup, addresses = cluster, setup, cluster.workers()
        self.workers, self._turns = len(addresses), cycle(addresses or [None])

    def submit(self, step: Callable[..., Any], *needs: Sequence[Any]) -> Any:
        task = partial(worker.run_step, self._setup, step)
        return self._cluster.submit(task, *needs, on=next(self._turns))
