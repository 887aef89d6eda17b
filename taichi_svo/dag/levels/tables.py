"""A DAG as tables, and how their distinct rows are numbered out of core.

A brick's row is the two halves of its mask. Any other has a *reference* for each child, by Morton
octant: 0 for none, or else ``8 * (1 + index in the next level) + mirror``. The bits of a mirror
stand for x, y and z, as those of an octant do, so mirroring moves the octant c to ``c ^ mirror``.
"""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.dag.format import check_size
from taichi_svo.dag.levels.kernels import Children
from taichi_svo.dag.reducer import NodeTable
from taichi_svo.dag.repeats import find_repeats, hashes_of
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bins, Groups
from taichi_svo.storage.row_table import RowTable
from taichi_svo.storage.spool import Spool

Levels: TypeAlias = list[RowTable]  # The list is empty for an empty tree.

_LEAST_WINDOW = 1 << 16
_TABLE_BYTES_PER_WORD = 16  # This covers a hash table's spare rows and its slots.


def new_table(width: int, budget: Budget) -> RowTable:
    return RowTable(width, np.uint32, budget, budget.spool)


def table_of(batches: Iterable[Array], width: int, budget: Budget) -> RowTable:
    table = new_table(width, budget)
    for rows in batches:
        table.append(rows.reshape(-1, width))
    return table


def references(indices: Array, mirrors: Array | int = 0) -> Array:
    found: Array = ((indices + 1) << 3) | mirrors
    return found


def looked_up(table: RowTable, rows: Array) -> Array:
    """Return the table's row for each child as (n, 8, width), with zeros for an absent child."""
    places = np.flatnonzero(rows)
    found = np.zeros((rows.size, table.width), np.uint32)
    found[places] = table.take((rows.reshape(-1).take(places) >> 3) - 1)
    return found.reshape(len(rows), 8, table.width)


def children_in(table: RowTable, rows: Array, scratch: Scratch) -> Children:
    """Hand rows and their children's table to kernels. Only the CPU's memory needs no excerpt."""
    if table.in_memory and scratch.device.is_cpu:
        values = table.read(slice(0, len(table)))
    else:
        values = looked_up(table, rows)
        places = np.arange(rows.size, dtype=np.uint32).reshape(rows.shape)
        rows = np.where(rows, references(places, rows & 7), 0)
    given = scratch.upload("references", rows.view(np.int32))
    return Children(given, scratch.upload("children's table", values.view(np.int32)))


def numbered(
    rows: RowTable, budget: Budget, scratch: Scratch | None = None
) -> tuple[RowTable, RowTable]:
    """Return the distinct rows in order of first appearance, and each row's index among them.

    With ``scratch``, a hash table on its device does the work if it fits. Otherwise sorting does.
    """
    if scratch and _TABLE_BYTES_PER_WORD * rows.width * len(rows) <= budget.table_bytes:
        return _interned(rows, budget, scratch)
    window = max(_LEAST_WINDOW, budget.batch_nodes)
    repeats = _repeats(rows, window, budget)
    distinct, indices = new_table(rows.width, budget), new_table(1, budget)
    for number, span in enumerate(spans(len(rows), window)):
        pairs = np.vstack([np.empty((0, 2), np.uint32), *repeats[number].segments()])
        later, first = pairs.T.astype(np.intp) - span.start
        is_new = np.ones(span.stop - span.start, bool)
        is_new[later] = False
        found = (len(distinct) - 1 + np.cumsum(is_new)).astype(np.uint32)
        found[later[first >= 0]] = found.take(first[first >= 0])
        if (first < 0).any():
            found[later[first < 0]] = indices.take(first[first < 0] + span.start)[:, 0]
        indices.append(found[:, None])
        distinct.append(rows.read(span).compress(is_new, axis=0))
    check_size(8 * len(distinct))
    return distinct, indices


def _interned(rows: RowTable, budget: Budget, scratch: Scratch) -> tuple[RowTable, RowTable]:
    nodes, indices = NodeTable(scratch, rows.width), new_table(1, budget)
    for batch in rows.batches():
        ids = nodes.intern(scratch.upload("forms", batch.view(np.int32)), len(batch))
        indices.append(scratch.device.download(ids, len(batch), np.int32)[:, None] - 1)
    return table_of([nodes.rows()], rows.width, budget), indices


def _repeats(rows: RowTable, window: int, budget: Budget) -> Bins:
    """Pair each repeated row's place with that of its first appearance, in a bin per window."""
    groups = Groups(len(rows), 1 + rows.width // 2, budget)
    for span in spans(len(rows), _LEAST_WINDOW):
        content = rows.read(span).view(np.uint64)
        places = np.arange(span.start, span.stop, dtype=np.uint64)
        keys = (places << 32) | (hashes_of(content) >> 32)  # `Groups` bins by the low half.
        groups.add(np.column_stack([keys, content]).view(np.int64))
    repeats = Bins(Spool(budget), len(rows) // window + 1, 2, np.uint32)
    for group in groups:
        tagged = group.view(np.uint64)
        places = (tagged[:, 0] >> 32).astype(np.uint32)
        later, first = (places.take(chosen) for chosen in find_repeats(tagged[:, 1:]))
        repeats.add(later // window, np.column_stack([later, first]))
    return repeats
