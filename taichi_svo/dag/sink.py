"""Stream chunks into .svdag files."""

from taichi_svo.core.budget import MEGABYTE
from taichi_svo.core.channels import payload_rows
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.stream import Layout
from taichi_svo.dag import format as svdag
from taichi_svo.dag.builder import KERNEL_MODULES, DagBuilder
from taichi_svo.dag.files import DagFiles
from taichi_svo.formats.writer import Destination, Writer

_LEAST_MEMORY_FOR_TWIN = 128 * MEGABYTE


class DagWriter(Writer):
    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self.takes_solid_spans = not self.layout.payload  # which is stored for every voxel
        self._files = DagFiles(self.output, self.layout)
        device, budget = destination.device(), destination.budget
        is_tight = budget.total < _LEAST_MEMORY_FOR_TWIN
        self._builder = DagBuilder(device, self.layout.depth, budget, alone=is_tight)
        self._voxels = 0

    @staticmethod
    def least_size(layout: Layout, voxels: int) -> int:
        return voxels * layout.payload * svdag.PAYLOAD.itemsize

    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        return KERNEL_MODULES

    def add(self, chunk: Chunk) -> None:
        self._builder.add(chunk)
        self._voxels += chunk.voxel_count
        if self._files.data is not None:
            self._files.data.append(payload_rows(chunk.channels))

    def finish(self) -> None:
        counts = self._builder.write(self._files.write_words)
        self._files.finish(counts.nodes, counts.words, self._voxels)
