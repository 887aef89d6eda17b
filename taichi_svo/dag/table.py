"""The distinct nodes of one level, on the device."""

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import DeviceArray, Scratch

HASH_MASK = 2**31 - 1  # tests narrow it to force collisions
_FIRST_SLOTS = 1 << 10


class NodeTable:
    """Numbers distinct rows from 1, in the order of their first appearance."""

    def __init__(self, scratch: Scratch, width: int) -> None:
        self._scratch, self._device, self._width = scratch, scratch.device, width
        self._kernels = self._device.kernels("dag")
        self._rows = self._device.empty(width, np.int32)
        self._slots = self._device.filled(_FIRST_SLOTS, self._kernels.FREE)
        self.count = 0

    @property
    def nbytes(self) -> int:
        return 4 * int(self._rows.shape[0] + self._slots.shape[0])

    def intern(self, rows: DeviceArray, count: int) -> DeviceArray:
        """The id of each row. The result is overwritten by the next call on this scratch."""
        scratch, width = self._scratch, self._width
        ids, marks = scratch.get("ids", count), scratch.get("new", count + 1)
        trial_size = _slots_for(count)
        trial = scratch.get("trial", trial_size)
        self._device.fill(trial, trial_size, self._kernels.FREE)
        batch = rows, count, width, HASH_MASK
        self._kernels.look_up(*batch, *self._known(), trial, trial_size - 1, ids, marks)
        _, added = scratch.scan(marks, count)
        if added:
            first_unslotted = self._reserve(self.count + added)
            self._kernels.append_new(
                *batch, *self._known(), self.count, first_unslotted, ids, marks
            )
            self.count += added
        return ids

    def rows(self) -> Array:
        """(count, width) uint32, in host memory."""
        words = self._device.download(self._rows, self.count * self._width, np.int32)
        return words.view(np.uint32).reshape(-1, self._width)

    def _known(self) -> tuple[DeviceArray, DeviceArray, int]:
        return self._rows, self._slots, self._slots.shape[0] - 1

    def _reserve(self, count: int) -> int:
        """Make room for ``count`` rows; return the first that is not in the slots."""
        if count * self._width > self._rows.shape[0]:
            larger = self._device.empty(count * 3 // 2 * self._width, np.int32)
            self._device.copy(self._rows, larger, self.count * self._width)
            self._rows = larger
        if _slots_for(count) <= self._slots.shape[0]:
            return self.count
        self._slots = self._device.filled(_slots_for(count), self._kernels.FREE)
        return 0


def _slots_for(count: int) -> int:
    """A power of two that leaves at least half of the slots free."""
    return 1 << (2 * count - 1).bit_length()
