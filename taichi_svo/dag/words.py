"""A DAG in the layout of a plain .svdag, level after level: in its file, or in scratch."""

from collections.abc import Callable

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.dag import walk
from taichi_svo.dag.assemble import Write
from taichi_svo.storage.records import RandomAccess, RecordFile
from taichi_svo.storage.row_table import RowTable


class Words:
    def __init__(self, stored: RecordFile | RowTable, depth: int, budget: Budget) -> None:
        self._stored, self._budget, self.is_in_file = stored, budget, isinstance(stored, RecordFile)
        self.count = stored.count if isinstance(stored, RecordFile) else len(stored)
        self.spans = walk.level_spans(self.read, self.count, depth)

    @classmethod
    def written_by(cls, produce: Callable[[Write], object], depth: int, budget: Budget) -> "Words":
        table = RowTable(1, np.uint32, budget, budget.file_window)
        produce(lambda _, words: table.append(words[:, None]))
        return cls(table, depth, budget)

    def read(self, start: int, stop: int) -> Array:
        if isinstance(self._stored, RecordFile):
            return self._stored.read(start, stop)
        return self._stored.read(slice(start, stop))[:, 0]

    def gatherer(self) -> Callable[[Array], Array]:
        """Return a function that gathers words by index, for one pass of random access."""
        if isinstance(stored := self._stored, RecordFile):
            return RandomAccess(stored, self._budget.file_window).take
        return lambda indices: stored.take(indices)[:, 0]

    def cells_by_level(self, depth: int) -> list[int]:
        """Count the cells of each level down to this depth, and check every pointer on the way."""
        return walk.count_cells(self.read, self.spans[:depth])
