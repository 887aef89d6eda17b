"""Stream chunks into .svdag and .ssvdag files, or copy another DAG's nodes into them."""

from functools import cached_property

from taichi_svo.core.budget import MEGABYTE
from taichi_svo.core.census import Census
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.stream import Layout
from taichi_svo.dag import format as svdag
from taichi_svo.dag.builder import KERNEL_MODULES, DagBuilder
from taichi_svo.dag.files import DagFiles, payload_batches
from taichi_svo.dag.levels import kernels as mirror_kernels
from taichi_svo.dag.levels import packing_kernels
from taichi_svo.dag.reader import DagReader
from taichi_svo.formats.writer import Destination, Writer

_LEAST_MEMORY_FOR_TWIN = 128 * MEGABYTE


class DagWriter(Writer):
    takes_solid_spans, holds = True, None

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._files, self._destination, self._voxels = DagFiles(destination), destination, 0

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return census.voxels * layout.payload * svdag.PAYLOAD.itemsize

    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        return KERNEL_MODULES

    def add(self, chunk: Chunk) -> None:
        self._builder.add(chunk)
        self._voxels += chunk.voxel_count
        self._files.channels.add(chunk)
        for rows in payload_batches(chunk, self._destination.budget):
            self._files.add_payloads(rows)

    def finish(self) -> None:
        counts = self._builder.write(self._files.write_words)
        del self._builder
        self._files.finish(counts, self._voxels)

    def copy(self, source: DagReader) -> None:
        """Copy a DAG's top levels, or all of it with payloads, in place of `add` and `finish`."""
        voxels = source.cells_by_level[: self.layout.depth + 1][-1]
        if self.layout.payload and source.payloads:
            for rows in source.payloads.batches():
                self._files.add_payloads(rows)
        self._files.finish_from(source.plain_nodes(), voxels)

    @cached_property
    def _builder(self) -> DagBuilder:
        device, budget = self._destination.device(), self._destination.budget
        is_tight = budget.total < _LEAST_MEMORY_FOR_TWIN
        return DagBuilder(device, self.layout.depth, budget, alone=is_tight)


class SymmetricDagWriter(DagWriter):
    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        return [*KERNEL_MODULES, mirror_kernels.__name__, packing_kernels.__name__]

    def finish(self) -> None:
        if (levels := self._builder.levels()) is None:
            super().finish()
        else:
            del self._builder
            self._files.finish_with(levels, self._voxels)
