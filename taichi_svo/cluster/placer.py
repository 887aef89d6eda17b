"""Find where the pieces start in the files, as they arrive in Morton order."""

from dataclasses import replace

from taichi_svo.cluster.tasks import Piece, WriteTask
from taichi_svo.core.grid import Cell
from taichi_svo.core.stream import Layout
from taichi_svo.dag.files import DagFiles
from taichi_svo.octree.assembler import Assembler, Position, Subtree
from taichi_svo.octree.files import OctreeFiles


class Placer:
    def __init__(self, layout: Layout, octrees: list[OctreeFiles], dags: list[DagFiles]) -> None:
        self._layout = layout
        self._octrees = [files.records.names for files in octrees]
        self._payloads = [dag.raw_payloads.name for dag in dags if dag.raw_payloads]
        for files in octrees:
            files.records.finish()
        start = octrees[0].start if octrees else Position()
        # It writes nothing, but counts the records that the levels above the pieces will take.
        self._rehearsal = Assembler(layout, Cell(layout.depth), start, lambda index, records: None)
        self.has_files, self.voxels = bool(self._octrees or self._payloads), 0

    def place(self, pieces: list[Piece]) -> WriteTask | None:
        """What there is to write of the next stretch."""
        for piece in pieces if self._octrees else ():
            self._rehearsal.advance_to(piece.cell)
            piece.start = replace(self._rehearsal.position)
            self._rehearsal.add(Subtree.blank(piece.cell, self._layout), piece.size)
        task = WriteTask(self._layout, pieces, self._octrees, self._payloads, self.voxels)
        self.voxels += sum(piece.voxels for piece in pieces)
        return task if pieces and self.has_files else None
