"""The three files of an .octree, from the first record to the header."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.formats import sidecar
from taichi_svo.formats.channel_file import ChannelWriter
from taichi_svo.formats.writer import Destination
from taichi_svo.octree import format as octree
from taichi_svo.octree.assembler import Position, Subtree
from taichi_svo.storage.writer import BackgroundWriter


class RecordWriters:
    """The node file and the data file, addressed by record. The dtype picks the file."""

    def __init__(self, nodes: BackgroundWriter, data: BackgroundWriter) -> None:
        self._writers = {octree.NODE: nodes, octree.DATA: data}
        self.names = nodes.name, data.name

    def expect(self, dtype: np.dtype[np.void], count: int) -> None:
        self._writers[dtype].expect(count * dtype.itemsize)

    def reserve(self, dtype: np.dtype[np.void], index: int, count: int) -> Array:
        """Records to fill, of which `keep` then takes the first few."""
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
