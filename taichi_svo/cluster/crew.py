"""The workers as a `dag.crew.Crew`."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle
from typing import Any

from taichi_svo.cluster import worker
from taichi_svo.cluster.connection import Cluster
from taichi_svo.cluster.tasks import Setting


class ClusterCrew:
    """Steps go round the workers, or Dask would keep each where its inputs lie."""

    def __init__(self, cluster: Cluster, setting: Setting) -> None:
        self._cluster, self._setting, workers = cluster, setting, cluster.workers()
        self.size, self._turns = len(workers), cycle(workers or [None])

    def run(self, step: Callable[..., Any], *needs: Sequence[Any]) -> Any:
        task = partial(worker.run_step, self._setting, step)
        return self._cluster.submit(task, *needs, on=next(self._turns))
