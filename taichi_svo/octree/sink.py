"""Stream chunks into the three files of an .octree, from the first record to the header."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.census import Census
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, PARTITION_HEIGHT, Cell
from taichi_svo.core.stream import Layout, Sink
from taichi_svo.formats import sidecar
from taichi_svo.formats.channel_file import ChannelWriter
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.octree import format as octree
from taichi_svo.octree.assembler import Assembler, Position, Subtree
from taichi_svo.octree.encoder import ChunkEncoder, kernel_modules
from taichi_svo.octree.format import DATA, NODE, NodeRecord
from taichi_svo.storage.writer import BackgroundWriter


class RecordWriters:
    """The node file and the data file, addressed by record. The dtype picks the file."""

    def __init__(self, nodes: BackgroundWriter, data: BackgroundWriter) -> None:
        self._writers = {octree.NODE: nodes, octree.DATA: data}
        self.names = nodes.name, data.name

    def expect(self, dtype: np.dtype[np.void], count: int) -> None:
        self._writers[dtype].expect(count * dtype.itemsize)

    def reserve(self, dtype: np.dtype[np.void], index: int, count: int) -> Array:
        """Return records to fill, of which `keep` then takes the first few."""
        self._writers[dtype].seek(index * dtype.itemsize)
        return self._writers[dtype].reserve(count * dtype.itemsize).view(dtype)

    def keep(self, records: Array) -> None:
        self._writers[records.dtype].advance(records.nbytes)

    def write(self, index: int, records: Array) -> None:
        self.reserve(records.dtype, index, len(records))[:] = records
        self.keep(records)

    def finish(self) -> None:
        for writer in self._writers.values():
            writer.finish()


class OctreeFiles:
    def __init__(self, destination: Destination) -> None:
        self._destination, self.channels = destination, ChannelWriter(destination)
        output, layout = destination.output, destination.layout
        self.records = RecordWriters(*map(output.stream, (octree.NODES_SUFFIX, octree.DATA_SUFFIX)))
        leading = octree.leading_records(layout.payload)
        self.records.write(0, leading)
        self.start = Position(0, len(leading))

    def expect(self, voxels: int) -> None:
        """Prepare for chunks of about this size."""
        self.records.expect(octree.NODE, voxels * 4 // 3)
        self.records.expect(octree.DATA, voxels * self._destination.layout.payload)

    def finish(self, tree: Subtree | None, end: Position, voxels: int) -> None:
        """Write the root, the header and the sidecar."""
        root = octree.NodeRecord() if tree is None else tree.root
        self.records.write(end.nodes, np.array([root], octree.NODE))
        header = octree.Header(self._destination.layout.depth, end.nodes + 1, end.data)
        self._destination.output.create().write(header.encode())
        checksum = self.channels.finish()
        sidecar.write(self._destination, voxels, header.nodes, channels_crc32=checksum)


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
        numbered = self._encoder.number(chunk)
        self.voxels += chunk.voxel_count
        layout, at, files = self._encoder.layout, self.position, self._files
        size = Position(numbered.node_records - 1, numbered.data_records)
        inner_payloads = layout.payload and layout.levels
        if chunk.cell.height < BRICK_HEIGHT:  # In a grid of 2, the root is the brick's only child.
            size = Position(size.nodes - 1, size.data - inner_payloads)
        subtree = Subtree.blank(chunk.cell, layout)
        if files is not None:
            nodes = files.reserve(NODE, at.nodes, numbered.node_records)
            self._encoder.emit_nodes(numbered, at, nodes)
            subtree.root = NodeRecord(*nodes[size.nodes].item())
            files.keep(nodes[: size.nodes])
        if files is not None and layout.payload:
            data = files.reserve(DATA, at.data, numbered.data_records)
            self._encoder.emit_data(numbered, data)
            subtree.payload = data["payload"][size.data - 1].copy() if inner_payloads else None
            files.keep(data[: size.data])
        self._assembler.add(subtree, size)

    def finish(self) -> None:
        self.subtree = self._assembler.finish()

    def _write(self, index: int, records: Array) -> None:
        if self._files is not None:
            self._files.write(index, records)


class OctreeWriter(Writer):
    takes_device_chunks, holds = True, None

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        layout = self.layout
        self._files = OctreeFiles(destination)
        if layout.depth >= PARTITION_HEIGHT:  # This overlaps with the device loading kernels.
            usual_surface = 2 * 4**PARTITION_HEIGHT
            self._files.expect(min(usual_surface, destination.budget.chunk_voxels(layout.payload)))
        encoder, root = ChunkEncoder(destination.device(), layout), Cell(layout.depth)
        self._tree = SubtreeWriter(encoder, self._files.records, root, self._files.start)

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return census.voxels * (NODE.itemsize * 8 // 7 + layout.payload * DATA.itemsize)

    kernel_modules = staticmethod(kernel_modules)

    def add(self, chunk: Chunk) -> None:
        self._tree.add(chunk)
        self._files.channels.add(chunk)

    def finish(self) -> None:
        self._tree.finish()
        self._files.finish(self._tree.subtree, self._tree.position, self._tree.voxels)
