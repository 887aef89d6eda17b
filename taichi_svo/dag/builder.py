"""Build a DAG from chunks: for a file, for queries, or as one task's share on a cluster."""

from functools import partial

from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.core.threads import Background
from taichi_svo.dag import kernels
from taichi_svo.dag.assemble import Counts, Write, write_dag
from taichi_svo.dag.generations import TIER_LEVELS, Entries, Generation
from taichi_svo.dag.levels.tables import Levels, table_of
from taichi_svo.dag.reducer import Reducer
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.steps import InlineRunner, Resources
from taichi_svo.storage.spool import Spool

KERNEL_MODULES = [kernels.__name__]
_LEAST_DEPTH_FOR_TWIN = 12  # A smaller DAG is done before a second runtime pays off.


class DagBuilder:
    def __init__(
        self,
        device: Device,
        depth: int,
        budget: Budget,
        spool: Spool | None = None,
        alone: bool = True,
    ) -> None:
        """Store the generations in ``spool``, if another process is to read them.

        Unless ``alone``, the reduction may run on another thread while chunks are being made.
        """
        twin = None if alone or depth < _LEAST_DEPTH_FOR_TWIN else device.twin()
        device = twin or device
        self._device, self._depth, self._budget = device, depth, budget
        resources = Resources(device, budget, spool or Spool(budget))
        self._reducer = Reducer(resources, BRICK_HEIGHT, depth)
        self._background = Background(4 * budget.batch_nodes) if twin else None

    def add(self, chunk: Chunk) -> None:
        """Add the next chunk in Morton order. It must be on the host, and may have spans."""
        reduce = partial(self._reducer.add, Entries(chunk.keys, chunk.masks, chunk.spans))
        if self._background:
            self._background.submit(reduce, len(chunk.keys))
        else:
            reduce()

    def generations(self) -> list[Generation]:
        """Finish reducing and return the generations, leaving `write_dag` to the caller."""
        if self._background:
            self._background.finish()
        return self._reducer.finish()

    def levels(self) -> Levels | None:
        """Finish the DAG as tables, or return None if it has spilled and must first be merged.

        The ids of a single generation are indices already, so each tier's rows serve as they are.
        """
        levels: Levels = []
        generations, height = self.generations(), BRICK_HEIGHT
        while len(generations) == 1:
            for stored in generations[0].levels:
                batches = stored.batches(self._budget.batch_nodes)
                rows = (ids << 3 for ids in batches) if levels else batches
                levels.insert(0, table_of(rows, stored.shape[1], self._budget))
            if (height := height + TIER_LEVELS) >= self._depth:
                return levels
            reducer = Reducer(self._resources(), height, self._depth)
            for roots in generations[0].roots:
                reducer.add(Entries(*(column.load() for column in roots)))
            generations = reducer.finish()
        return None

    def write(self, write: Write) -> Counts:
        """Finish the DAG, and pass all its words to ``write`` from the first to the last."""
        runner = InlineRunner(self._resources())
        counts: Counts = write_dag(runner, self._depth, self.generations(), write)
        return counts

    def _resources(self) -> Resources:
        return Resources(self._device, self._budget, Spool(self._budget))
