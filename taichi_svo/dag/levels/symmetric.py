"""Lay tables out as the arrays of an .ssvdag.

A pointer takes one u16 if its node begins within the first 8192 of its level, and otherwise two.
So that room goes to the nodes that save the most pointers for their size. The rest stay in order.
"""

from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.dag import ssvdag
from taichi_svo.dag.levels import packing_kernels as kernels
from taichi_svo.dag.levels.tables import Levels, children_in, table_of
from taichi_svo.dag.merge import BRICK_ROW_WIDTH
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.row_table import RowTable
from taichi_svo.storage.spool import Spool, Stored


def write_arrays(levels: Levels, depth: int, budget: Budget, device: Device, file: BinaryIO) -> int:
    """Write all that follows the header, and return the length of the first array."""
    spool, packer = Spool(budget), _Packer(device)
    packed: list[list[Stored]] = []  # the pieces of each level, the root's first
    addresses: RowTable | None = None  # of the level below
    for level, above in zip(levels[::-1], [*levels[-2::-1], None], strict=False):
        rows = level if addresses is None else level.mapped(partial(packer.pointing_to, addresses))
        popular = _most_popular(rows, above, packer, budget)
        addresses = table_of(_addresses(rows, popular, packer), 1, budget)
        pack = packer.words if packed else ssvdag.leaves_of
        packed.insert(0, [Stored.put(spool, pack(batch)) for batch in _reordered(rows, popular)])
    if not levels:
        packed = [[Stored.put(spool, np.zeros(1, np.uint16))], *[[]] * (depth - BRICK_HEIGHT)]
    return ssvdag.write_arrays(file, packed[:-1], packed[-1])


class _Packer:
    """Takes batches of rows through the kernels of `packing_kernels`."""

    def __init__(self, device: Device) -> None:
        self._device, self._scratch = device, Scratch(device)

    def pointing_to(self, addresses: RowTable, rows: Array) -> Array:
        """Return the rows with their children's addresses in place of indices."""
        given = children_in(addresses, rows, self._scratch)
        found = self._scratch.ints("pointers", rows.size)
        self._device.launch(kernels.point_to_addresses, given, len(rows), found)
        return self._device.download(found, rows.size, np.int32).view(np.uint32).reshape(-1, 8)

    def uses(self, window: slice, above: RowTable | None) -> Array:
        """Count how often the level above points to each of these nodes."""
        count = window.stop - window.start
        uses = self._device.fill(self._device.empty(count, np.int32), count, 0)
        for rows in above.batches() if above else ():
            given = self._uploaded(rows)
            self._device.launch(kernels.count_uses, given, len(rows), window.start, count, uses)
        return self._device.download(uses, count, np.int32)

    def sizes(self, rows: Array) -> Array:
        """Return the size of each node, in the units that its level's addresses count."""
        if rows.shape[1] == BRICK_ROW_WIDTH:
            return np.ones(len(rows), np.int64)
        sizes = self._measured(self._uploaded(rows), len(rows))
        return self._device.download(sizes, len(rows), np.int32).astype(np.int64)

    def words(self, rows: Array) -> Array:
        given = self._uploaded(rows)
        starts = self._measured(given, len(rows))
        length = self._scratch.scan(starts, len(rows)).total
        words = self._scratch.ints("words", length)
        self._device.launch(kernels.pack_nodes, given, len(rows), starts, words)
        return self._device.download(words, length, np.int32).astype(np.uint16)

    def _uploaded(self, rows: Array) -> I32s:
        self._device.guard.check()
        return self._scratch.upload("rows", rows.view(np.int32))

    def _measured(self, rows: I32s, count: int) -> I32s:
        sizes = self._scratch.ints("sizes", count + 1)
        self._device.launch(kernels.measure_nodes, rows, count, sizes)
        return sizes


def _most_popular(
    level: RowTable, above: RowTable | None, packer: _Packer, budget: Budget
) -> Array:
    """Return the indices of the nodes that get short pointers."""
    best, worths = np.empty(0, np.int64), np.empty(0)
    for window in spans(len(level), budget.table_bytes // 8):
        uses = packer.uses(window, above)
        for span in spans(len(uses), budget.batch_nodes):
            first, stop = window.start + span.start, window.start + span.stop
            found = uses[span] / packer.sizes(level.read(slice(first, stop)))
            rivals = np.flatnonzero(found > (worths[-1] if len(best) == ssvdag.SHORT_REACH else -1))
            best, worths = np.append(best, first + rivals), np.append(worths, found[rivals])
            order = np.argsort(-worths, kind="stable")[: ssvdag.SHORT_REACH]
            best, worths = best[order], worths[order]
    sizes = packer.sizes(level.take(best))
    return best.compress(np.cumsum(sizes) - sizes < ssvdag.SHORT_REACH)


def _others(level: RowTable, popular: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield batches of rows, a mask of the unpopular ones, and the rest's places in ``popular``."""
    order, first = np.argsort(popular), 0
    for rows in level.batches():
        places = order[slice(*np.searchsorted(popular[order], [first, first + len(rows)]))]
        is_other = np.ones(len(rows), bool)
        is_other[popular[places] - first] = False
        first += len(rows)
        yield rows, is_other, places


def _addresses(level: RowTable, popular: Array, packer: _Packer) -> Iterator[Array]:
    sizes = packer.sizes(level.take(popular))
    leading, start = np.cumsum(sizes) - sizes, int(sizes.sum())
    for rows, is_other, places in _others(level, popular):
        sizes = packer.sizes(rows) * is_other
        addresses = start + np.cumsum(sizes) - sizes
        addresses[~is_other] = leading[places]
        start += int(sizes.sum())
        ssvdag.check_address(int(addresses.max()))
        yield addresses


def _reordered(level: RowTable, popular: Array) -> Iterator[Array]:
    yield level.take(popular)
    for rows, is_other, _ in _others(level, popular):
        if is_other.any():
            yield rows.compress(is_other, axis=0)
