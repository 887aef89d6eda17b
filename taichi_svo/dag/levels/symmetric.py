"""Lay tables out as the arrays of an .ssvdag.

A pointer takes one u16 if its node begins within the first 8192 of its level, and otherwise two.
So that room goes to the nodes that save the most pointers for their size. The rest stay in order.
"""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.dag import ssvdag
from taichi_svo.dag.levels.tables import Levels, looked_up, references, table_of
from taichi_svo.storage.row_table import RowTable
from taichi_svo.storage.spool import Spool, Stored


def write_arrays(levels: Levels, depth: int, budget: Budget, file: BinaryIO) -> int:
    """Write all that follows the header, and return the length of the first array."""
    spool = Spool(budget)
    packed: list[list[Stored]] = []  # the pieces of each level, the root's first
    addresses: RowTable | None = None  # of the level below
    for level, above in zip(levels[::-1], [*levels[-2::-1], None], strict=False):
        rows = level if addresses is None else _with_addresses(level, addresses, budget)
        popular = _most_popular(rows, above, budget)
        addresses = table_of(_addresses(rows, popular), 1, budget)
        pack = ssvdag.pack_nodes if packed else ssvdag.leaves_of
        packed.insert(0, [Stored.put(spool, pack(batch)) for batch in _reordered(rows, popular)])
    if not levels:
        packed = [[Stored.put(spool, np.zeros(1, np.uint16))], *[[]] * (depth - BRICK_HEIGHT)]
    return ssvdag.write_arrays(file, packed[:-1], packed[-1])


def _with_addresses(level: RowTable, addresses: RowTable, budget: Budget) -> RowTable:
    def translated(rows: Array) -> Array:
        found = looked_up(addresses, rows)[..., 0]
        ssvdag.check_address(int(found.max()))
        return np.where(rows, references(found, rows & 7), 0)

    return table_of(map(translated, level.batches()), 8, budget)


def _sizes(rows: Array) -> Array:
    """Return the size of each node, in the units that its level's addresses count."""
    return np.ones(len(rows), np.int64) if rows.shape[1] == 2 else ssvdag.node_sizes(rows)


def _most_popular(level: RowTable, above: RowTable | None, budget: Budget) -> Array:
    """Return the indices of the nodes that get short pointers."""
    best, worths = np.empty(0, np.int64), np.empty(0)
    for window in spans(len(level), budget.table_bytes // 8):
        uses = np.zeros(window.stop - window.start, np.uint32)
        for rows in above.batches() if above else ():
            places = (rows[rows != 0] >> 3).astype(np.intp) - (window.start + 1)
            np.add.at(uses, places[(places >= 0) & (places < len(uses))], np.uint32(1))
        for span in spans(len(uses), budget.batch_nodes):
            first, stop = window.start + span.start, window.start + span.stop
            found = uses[span] / _sizes(level.read(slice(first, stop)))
            rivals = np.flatnonzero(found > (worths[-1] if len(best) == ssvdag.SHORT_REACH else -1))
            best, worths = np.append(best, first + rivals), np.append(worths, found[rivals])
            order = np.argsort(-worths, kind="stable")[: ssvdag.SHORT_REACH]
            best, worths = best[order], worths[order]
    sizes = _sizes(level.take(best))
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


def _addresses(level: RowTable, popular: Array) -> Iterator[Array]:
    sizes = _sizes(level.take(popular))
    leading, start = np.cumsum(sizes) - sizes, int(sizes.sum())
    for rows, is_other, places in _others(level, popular):
        sizes = _sizes(rows) * is_other
        addresses = start + np.cumsum(sizes) - sizes
        addresses[~is_other] = leading[places]
        start += int(sizes.sum())
        yield addresses


def _reordered(level: RowTable, popular: Array) -> Iterator[Array]:
    yield level.take(popular)
    for rows, is_other, _ in _others(level, popular):
        if is_other.any():
            yield rows.compress(is_other, axis=0)
