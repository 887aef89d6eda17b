"""Stream chunks into a DAG: .svdag files, or words in memory."""

from collections.abc import Iterable

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT, Chunk, Layout, Sink
from taichi_svo.dag.assemble import write_dag
from taichi_svo.dag.reducer import Reducer
from taichi_svo.dag.tiers import Generation
from taichi_svo.formats.trees import sidecar, svdag
from taichi_svo.storage.publish import Output
from taichi_svo.storage.spool import Spool


class DagFiles:
    """The files of one .svdag. Payloads are appended to `data` before `finish`."""

    def __init__(self, output: Output, layout: Layout, budget: Budget) -> None:
        self._output, self._layout, self._budget = output, layout, budget
        self.data = output.create(svdag.DATA_SUFFIX) if layout.payload else None
        if self.data is None:
            output.remove(svdag.DATA_SUFFIX)
        else:
            self.data.seek(svdag.DataHeader.FORMAT.size)

    def finish(self, device: Device, generations: list[Generation], voxels: int) -> None:
        layout, file = self._layout, self._output.create()
        file.seek(svdag.Header.FORMAT.size)
        nodes, words = write_dag(
            device, layout.depth, self._budget, generations, lambda part: file.write(part.data)
        )
        file.seek(0)
        file.write(svdag.Header(layout.cube, layout.depth, nodes, words).encode())
        if self.data is not None:
            self.data.seek(0)
            self.data.write(svdag.DataHeader(layout.levels, voxels, words).encode())
        facts = sidecar.Sidecar.of(layout, voxels, nodes)
        self._output.create(".svdag" + sidecar.SUFFIX).write(facts.encode())


class DagSink(Sink):
    takes_solid_spans = True

    def __init__(self, output: Output, layout: Layout, budget: Budget, device: Device) -> None:
        self._device = device
        self._files = DagFiles(output, layout, budget)
        self._reducer = Reducer(device, BRICK_HEIGHT, layout.depth, budget, Spool(budget))
        self._voxels = 0

    def add(self, chunk: Chunk) -> None:
        self._reducer.add_chunk(chunk)
        self._voxels += chunk.voxel_count
        if self._files.data is not None and chunk.payload is not None:
            self._files.data.write(np.ascontiguousarray(chunk.payload).data)

    def finish(self) -> None:
        self._files.finish(self._device, self._reducer.finish(), self._voxels)


def dag_words(device: Device, depth: int, budget: Budget, chunks: Iterable[Chunk]) -> Array:
    """The uint32 words of the DAG of these host chunks."""
    reducer = Reducer(device, BRICK_HEIGHT, depth, budget, Spool(budget))
    for chunk in chunks:
        reducer.add_chunk(chunk)
    parts: list[Array] = []
    write_dag(device, depth, budget, reducer.finish(), parts.append)
    return np.concatenate(parts)
