"""Assemble the few levels of an .octree that lie above the chunks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import Cell
from taichi_svo.core.stream import Layout
from taichi_svo.octree.format import (
    CHILD_OFFSETS,
    DATA,
    NODE,
    SHARED_RECORD,
    NodeRecord,
    mean_payload,
)


@dataclass
class Subtree:
    """A complete subtree. All its records are in the files but for its root's node record."""

    cell: Cell
    root: NodeRecord
    payload: Array | None  # the root's, if inner nodes have one

    @classmethod
    def blank(cls, cell: Cell, layout: Layout) -> "Subtree":
        """Return a placeholder subtree, which is enough for counting records."""
        has_payload = layout.payload and layout.levels
        return cls(cell, NodeRecord(), np.zeros(6, np.float32) if has_payload else None)


@dataclass
class Position:
    """How many records precede a point in the node file and in the data file."""

    nodes: int = 0
    data: int = 0


class Assembler:
    """Joins subtrees, which arrive in Morton order, under the root of ``top``.

    ``write`` is called with the index of the first record and an array of NODE or DATA records.
    """

    def __init__(
        self, layout: Layout, top: Cell, start: Position, write: Callable[[int, Array], None]
    ) -> None:
        self._layout, self._top, self._write = layout, top, write
        self.position = Position(start.nodes, start.data)
        self._open: list[Subtree] = []  # They are in Morton order, so heights never increase.

    def advance_to(self, cell: Cell) -> None:
        """Close every node that ends before ``cell``; `position` is then where its records go."""
        while self._open:
            last = self._open[-1].cell
            if (last.first_key ^ cell.first_key) >> 3 * (last.height + 1) == 0:
                break
            self._close_last()

    def add(self, subtree: Subtree, size: Position) -> None:
        """Take a subtree whose records, ``size`` many, start at `position`."""
        self.position.nodes += size.nodes
        self.position.data += size.data
        self._open.append(subtree)

    def finish(self) -> Subtree | None:
        """Close all open nodes, and return the subtree of ``top``, or None if it is empty."""
        while self._open and self._open[-1].cell != self._top:
            self._close_last()
        return self._open[-1] if self._open else None

    def _close_last(self) -> None:
        last = self._open[-1].cell
        parent = Cell(last.height + 1, last.key >> 3)
        children: list[Subtree] = []
        while self._open and self._open[-1].cell.height == last.height:
            children.insert(0, self._open.pop())
        mask = sum(1 << (child.cell.key & 7) for child in children)
        base = self.position.nodes
        self._write(base, np.array([child.root for child in children], NODE))
        self.position.nodes += len(children)

        data, payload = SHARED_RECORD * self._layout.levels, None
        if payloads := [child.payload for child in children if child.payload is not None]:
            data, payload = self.position.data, mean_payload(payloads)
            self._write(data, np.array([(0, payload)], DATA))
            self.position.data += 1
        root = NodeRecord(data, base, int(CHILD_OFFSETS[mask]))
        self._open.append(Subtree(parent, root, payload))
