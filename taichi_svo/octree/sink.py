"""Stream chunks into .octree files."""

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device
from taichi_svo.chunks import BRICK_HEIGHT, Cell, Chunk, Layout, Sink
from taichi_svo.formats.trees.octree import DATA, NODE
from taichi_svo.octree.assembler import Assembler, Position, Subtree
from taichi_svo.octree.encoder import ChunkEncoder
from taichi_svo.octree.files import OctreeFiles, RecordFiles
from taichi_svo.storage.publish import Output
from taichi_svo.storage.writer import BackgroundWriter, Write


class SubtreeWriter(Sink):
    """Writes the subtree of one cell from a given position on. Without files it only counts."""

    takes_device_chunks = True

    def __init__(
        self,
        encoder: ChunkEncoder,
        writer: BackgroundWriter,
        files: RecordFiles | None,
        cell: Cell,
        start: Position,
    ) -> None:
        self._encoder, self._writer, self._files = encoder, writer, files
        self._pending: list[Write] = []
        self._assembler = Assembler(encoder.layout, cell, start, self._queue)
        self.voxels = 0
        self.subtree: Subtree | None = None

    @property
    def position(self) -> Position:
        return self._assembler.position

    def add(self, chunk: Chunk) -> None:
        self._assembler.advance_to(chunk.cell)
        plan = self._encoder.number(chunk)
        self.voxels += chunk.voxel_count
        layout, at = self._encoder.layout, self.position
        size = Position(plan.node_records - 1, plan.data_records)
        inner_payloads = layout.payload and layout.levels
        if chunk.cell.height < BRICK_HEIGHT:  # a grid of 2: its root is the brick's only child
            size = Position(size.nodes - 1, size.data - inner_payloads)
        if self._files is None:
            payload = np.zeros(6, np.float32) if inner_payloads else None
            self._assembler.add(Subtree(chunk.cell, (0, 0, 0), payload), size)
            return

        node_bytes = NODE.itemsize * plan.node_records
        data_bytes = DATA.itemsize * plan.data_records
        buffer = self._writer.borrow(node_bytes + data_bytes)
        nodes = buffer[:node_bytes].view(NODE)
        data = buffer[node_bytes : node_bytes + data_bytes].view(DATA)
        self._encoder.emit_nodes(plan, at.nodes, at.data, nodes)
        self._queue(at.nodes, nodes[: size.nodes])
        if layout.payload:
            self._encoder.emit_data(plan, data)
            self._queue(at.data, data[: size.data])
        payload = data["payload"][size.data - 1].copy() if inner_payloads else None
        self._assembler.add(Subtree(chunk.cell, nodes[size.nodes].item(), payload), size)
        self._submit(buffer)

    def finish(self) -> None:
        self.subtree = self._assembler.finish()
        if self._pending:
            self._submit(self._writer.borrow(0))

    def _queue(self, index: int, records: Array) -> None:
        if self._files is not None:
            self._pending.append(self._files.locate(index, records))

    def _submit(self, buffer: Array) -> None:
        self._writer.submit(buffer, self._pending)
        self._pending = []


class OctreeSink(SubtreeWriter):
    def __init__(self, output: Output, layout: Layout, device: Device) -> None:
        self._octree = OctreeFiles(output, layout)
        encoder = ChunkEncoder(device, layout)
        top = Cell(layout.depth)
        super().__init__(encoder, BackgroundWriter(), self._octree, top, self._octree.start)

    def finish(self) -> None:
        super().finish()
        self._writer.finish()
        self._octree.finish(self.subtree, self.position, self.voxels)

    def close(self) -> None:
        self._writer.close()
