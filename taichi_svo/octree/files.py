"""The three files of an .octree, from the first record to the header."""

from typing import BinaryIO

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.chunks import Layout
from taichi_svo.formats.trees import octree, sidecar
from taichi_svo.octree.assembler import Position, Subtree
from taichi_svo.storage.publish import Output


class RecordFiles:
    """The node file and the data file, addressed by record."""

    def __init__(self, nodes: BinaryIO, data: BinaryIO) -> None:
        self.nodes, self.data = nodes, data

    def locate(self, index: int, records: Array) -> tuple[BinaryIO, int, Array]:
        file = self.nodes if records.dtype == octree.NODE else self.data
        return file, index * records.itemsize, records

    def write(self, index: int, records: Array) -> None:
        file, offset, _ = self.locate(index, records)
        file.seek(offset)
        file.write(records.tobytes())


class OctreeFiles(RecordFiles):
    def __init__(self, output: Output, layout: Layout) -> None:
        super().__init__(output.create(octree.NODES_SUFFIX), output.create(octree.DATA_SUFFIX))
        self._output, self._layout = output, layout
        leading = octree.leading_records(layout.payload)
        self.write(0, leading)
        self.start = Position(0, len(leading))

    def finish(self, tree: Subtree | None, end: Position, voxels: int) -> None:
        """Write the root, the header and the sidecar."""
        root = octree.EMPTY_ROOT if tree is None else tree.root
        self.write(end.nodes, np.array([root], octree.NODE))
        header = octree.Header(self._layout.depth, end.nodes + 1, end.data)
        self._output.create().write(header.encode())
        facts = sidecar.Sidecar.of(self._layout, voxels, header.nodes)
        self._output.create(".octree" + sidecar.SUFFIX).write(facts.encode())
