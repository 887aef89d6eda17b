"""The distinct nodes of one level, on the device."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.dag.kernels import FREE, Rows, Table, append_new, look_up
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch

HASH_MASK = 2**31 - 1  # tests narrow it to force collisions
_FIRST_SLOTS = 1 << 10


class NodeTable:
    """Numbers distinct rows from 1, in the order of their first appearance."""

    def __init__(self, scratch: Scratch, width: int) -> None:
        self._scratch, self._device, self._width = scratch, scratch.device, width
        self._rows = self._device.empty(width, np.int32)
        self._slots = self._free_slots(_FIRST_SLOTS)
        self.count = 0

    @property
    def nbytes(self) -> int:
        return 4 * int(self._rows.shape[0] + self._slots.shape[0])

    def intern(self, rows: I32s, count: int) -> I32s:
        """The id of each row. The result is overwritten by the next call on this scratch."""
        scratch, batch_slots = self._scratch, _slots_for(count)
        ids, marks = scratch.ints("ids", count), scratch.ints("new", count + 1)
        batch, launch = Rows(rows, self._width), self._device.launch
        unknown = Table(batch, scratch.filled("batch slots", batch_slots, FREE), batch_slots - 1)
        launch(look_up, batch, count, HASH_MASK, self._table(), unknown, ids, marks)
        if added := scratch.scan(marks, count).total:
            unslotted, table = self._reserve(self.count + added), self._table()
            launch(append_new, batch, count, HASH_MASK, table, self.count, unslotted, ids, marks)
            self.count += added
        return ids

    def rows(self) -> Array:
        """(count, width) uint32, in host memory."""
        words = self._device.download(self._rows, self.count * self._width, np.int32)
        return words.view(np.uint32).reshape(-1, self._width)

    def _table(self) -> Table:
        """The result serves one launch alone, since `_reserve` replaces the arrays."""
        return Table(Rows(self._rows, self._width), self._slots, self._slots.shape[0] - 1)

    def _free_slots(self, count: int) -> I32s:
        return self._device.fill(self._device.empty(count, np.int32), count, FREE)

    def _reserve(self, count: int) -> int:
        """Make room for ``count`` rows; return the first that is not in the slots."""
        if count * self._width > self._rows.shape[0]:
            larger = self._device.empty(count * 3 // 2 * self._width, np.int32)
            self._device.copy(self._rows, larger, self.count * self._width)
            self._rows = larger
        if _slots_for(count) <= self._slots.shape[0]:
            return self.count
        self._slots = self._free_slots(_slots_for(count))
        return 0


def _slots_for(count: int) -> int:
    """A power of two that leaves at least half of the slots free."""
    return 1 << (2 * count - 1).bit_length()
