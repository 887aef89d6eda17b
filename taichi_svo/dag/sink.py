"""Stream chunks into .svdag files."""

from functools import partial

from taichi_svo.backend.device import Device
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT, Chunk, Layout, Sink
from taichi_svo.dag.assemble import write_dag, write_to_file
from taichi_svo.dag.crew import Workshop
from taichi_svo.dag.files import DagFiles
from taichi_svo.dag.reducer import Reducer
from taichi_svo.storage.publish import Output
from taichi_svo.storage.spool import Spool


class DagSink(Sink):
    takes_solid_spans = True

    def __init__(self, output: Output, layout: Layout, budget: Budget, device: Device) -> None:
        self._device, self._depth, self._budget = device, layout.depth, budget
        self._files = DagFiles(output, layout)
        self._reducer = Reducer(device, BRICK_HEIGHT, layout.depth, budget, Spool(budget))
        self._voxels = 0

    def add(self, chunk: Chunk) -> None:
        self._reducer.add_chunk(chunk)
        self._voxels += chunk.voxel_count
        if self._files.data is not None and chunk.payload is not None:
            self._files.data.append(chunk.payload)

    def finish(self) -> None:
        shop, name = Workshop(self._device, self._budget, Spool(self._budget)), self._files.name
        counts = write_dag(shop, self._depth, self._reducer.finish(), partial(write_to_file, name))
        self._files.finish(counts.nodes, counts.words, self._voxels)
