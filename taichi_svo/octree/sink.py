"""Stream chunks into .octree files."""

from collections.abc import Callable

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT, Cell, Chunk, Layout, Sink
from taichi_svo.formats.trees.octree import DATA, NODE
from taichi_svo.octree.assembler import Assembler, Position, Subtree
from taichi_svo.octree.encoder import ChunkEncoder
from taichi_svo.octree.files import OctreeFiles, RecordWriters
from taichi_svo.storage.publish import Output

_USUAL_CHUNK_HEIGHT = 9


class SubtreeWriter(Sink):
    """Writes the subtree of one cell from a given position on. Without files it only counts."""

    takes_device_chunks = True

    def __init__(
        self, encoder: ChunkEncoder, files: RecordWriters | None, cell: Cell, start: Position
    ) -> None:
        self._encoder, self._files = encoder, files
        self._assembler = Assembler(encoder.layout, cell, start, self._write)
        self.voxels = 0
        self.subtree: Subtree | None = None

    @property
    def position(self) -> Position:
        return self._assembler.position

    def add(self, chunk: Chunk) -> None:
        self._assembler.advance_to(chunk.cell)
        plan = self._encoder.number(chunk)
        self.voxels += chunk.voxel_count
        layout, at, files = self._encoder.layout, self.position, self._files
        size = Position(plan.node_records - 1, plan.data_records)
        inner_payloads = layout.payload and layout.levels
        if chunk.cell.height < BRICK_HEIGHT:  # a grid of 2: its root is the brick's only child
            size = Position(size.nodes - 1, size.data - inner_payloads)
        subtree = Subtree(
            chunk.cell, (0, 0, 0), np.zeros(6, np.float32) if inner_payloads else None
        )
        if files is not None:
            nodes = files.reserve(NODE, at.nodes, plan.node_records)
            self._encoder.emit_nodes(plan, at.nodes, at.data, nodes)
            subtree.root = nodes[size.nodes].item()
            files.keep(nodes[: size.nodes])
        if files is not None and layout.payload:
            data = files.reserve(DATA, at.data, plan.data_records)
            self._encoder.emit_data(plan, data)
            subtree.payload = data["payload"][size.data - 1].copy() if inner_payloads else None
            files.keep(data[: size.data])
        self._assembler.add(subtree, size)

    def finish(self) -> None:
        self.subtree = self._assembler.finish()

    def _write(self, index: int, records: Array) -> None:
        if self._files is not None:
            self._files.write(index, records)


class OctreeSink(SubtreeWriter):
    def __init__(
        self, output: Output, layout: Layout, budget: Budget, device: Callable[[], Device]
    ) -> None:
        self._octree = OctreeFiles(output, layout)
        # First, because a core is idle while the device loads its kernels.
        surface = 2 * 4 ** min(layout.depth, _USUAL_CHUNK_HEIGHT)
        self._octree.expect(min(surface, budget.chunk_voxels(layout.payload)))
        encoder = ChunkEncoder(device(), layout)
        super().__init__(encoder, self._octree.records, Cell(layout.depth), self._octree.start)

    def finish(self) -> None:
        super().finish()
        self._octree.finish(self.subtree, self.position, self.voxels)
