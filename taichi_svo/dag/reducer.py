"""Reduce a stream of entries through one tier, storing the tables whenever they are full."""

import itertools

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.dag.generations import TIER_LEVELS, Entries, Generation, Roots
from taichi_svo.dag.kernels import (
    FREE,
    Rows,
    Table,
    append_new,
    gather_parents,
    look_up,
    mark_parents,
)
from taichi_svo.dag.merge import BRICK_ROW_WIDTH, NODE_ROW_WIDTH
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.runtime.steps import Resources
from taichi_svo.storage.spool import Stored

HASH_MASK = 2**31 - 1  # Tests narrow it to force collisions.
_FIRST_SLOTS = 1 << 10


class NodeTable:
    """Numbers distinct rows from 1, in the order of their first appearance."""

    def __init__(self, scratch: Scratch, width: int, hash_mask: int = -1) -> None:
        """A narrow ``hash_mask`` crowds the rows into few slots, which the self-check wants."""
        self._hash_mask = hash_mask & HASH_MASK
        self._scratch, self._device, self._width = scratch, scratch.device, width
        self._rows = self._device.empty(width, np.int32)
        self._slots = self._free_slots(_FIRST_SLOTS)
        self.count = 0

    @property
    def nbytes(self) -> int:
        return 4 * int(self._rows.shape[0] + self._slots.shape[0])

    def intern(self, rows: I32s, count: int) -> I32s:
        """Return the id of each row, in an array that the next call on this scratch overwrites."""
        scratch, batch_slots = self._scratch, _slots_for(count)
        ids, marks = scratch.ints("ids", count), scratch.ints("new", count + 1)
        batch, launch = Rows(rows, self._width), self._device.launch
        unknown = Table(batch, scratch.filled("batch slots", batch_slots, FREE), batch_slots - 1)
        launch(look_up, batch, count, self._hash_mask, self._table(), unknown, ids, marks)
        if added := scratch.scan(marks, count).total:
            unslotted, table = self._reserve(self.count + added), self._table()
            launch(
                append_new, batch, count, self._hash_mask, table, self.count, unslotted, ids, marks
            )
            self.count += added
        return ids

    def rows(self) -> Array:
        """Return the distinct rows as (count, width) uint32, in host memory."""
        words = self._device.download(self._rows, self.count * self._width, np.int32)
        return words.view(np.uint32).reshape(-1, self._width)

    def _table(self) -> Table:
        """Return the table for one launch only, since `_reserve` replaces the arrays."""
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
    """Return a power of two that leaves at least half of the slots free."""
    return 1 << (2 * count - 1).bit_length()


class Reducer:
    """A reducer for entries of ``height`` in Morton order. Bricks are a level of the first tier."""

    def __init__(self, resources: Resources, height: int, depth: int) -> None:
        self._device = resources.device
        self._budget = resources.budget
        self._spool = resources.spool
        self._scratch = Scratch(resources.device)
        self._of_bricks = height == BRICK_HEIGHT
        self._levels_above = max(0, min(TIER_LEVELS, depth - height))
        self._waiting: list[Entries] = []
        self._waiting_count = 0
        self._tables: list[NodeTable] = []  # of the current generation, lowest level first
        self._roots: list[Roots] = []
        self._generations: list[Generation] = []

    def add(self, entries: Entries) -> None:
        self._waiting.append(entries)
        self._waiting_count += len(entries.keys)
        if self._waiting_count >= self._budget.batch_nodes:
            self._drain(final=False)

    def finish(self) -> list[Generation]:
        self._drain(final=True)
        self._end_generation()
        return self._generations

    def _drain(self, final: bool) -> None:
        """Reduce what waits in batches of whole roots, except a last root that may yet grow."""
        if not self._waiting:
            return
        entries = Entries(*map(np.concatenate, zip(*self._waiting, strict=True)))
        starts = run_starts(entries.keys >> (3 * self._levels_above))
        stop = len(entries.keys) if final else int(starts[-1])
        starts = starts[starts < stop]
        edges = [*starts[run_starts(starts // (2 * self._budget.batch_nodes))].tolist(), stop]
        for start, end in itertools.pairwise(edges):
            self._reduce(Entries(*(column[start:end] for column in entries)))
        self._waiting = [] if final else [Entries(*(column[stop:] for column in entries))]
        self._waiting_count = len(entries.keys) - stop

    def _reduce(self, entries: Entries) -> None:
        device, scratch, count = self._device, self._scratch, len(entries.keys)
        if not self._tables:
            widths = [BRICK_ROW_WIDTH] * self._of_bricks + [NODE_ROW_WIDTH] * self._levels_above
            self._tables = [NodeTable(scratch, width) for width in widths]
        keys, spans = scratch.upload("keys", entries.keys), scratch.upload("spans", entries.spans)
        ids = scratch.upload("values", entries.values.view(np.int32))
        if self._of_bricks:
            ids = self._tables[0].intern(ids, count)
        for level, table in enumerate(self._tables[self._of_bricks :]):
            marks = scratch.ints("marks", count + 1)
            device.launch(mark_parents, keys, count, marks)
            parents = scratch.scan(marks, count).total
            # Two arrays of each kind take turns, since one level's are read to fill the next's.
            parent_keys = scratch.get(f"keys {level % 2}", parents, np.int64)
            parent_spans = scratch.ints(f"spans {level % 2}", parents)
            rows = scratch.ints("rows", NODE_ROW_WIDTH * parents)
            device.launch(
                gather_parents, keys, ids, spans, count, marks, parent_keys, parent_spans, rows
            )
            keys, spans, count = parent_keys, parent_spans, parents
            ids = table.intern(rows, count)

        self._roots.append(
            Roots(
                keys=Stored.put(self._spool, device.download(keys, count, np.int64)),
                ids=Stored.put(self._spool, device.download(ids, count, np.int32)),
                spans=Stored.put(self._spool, device.download(spans, count, np.int32)),
            )
        )
        if sum(table.nbytes for table in self._tables) > self._budget.table_bytes:
            self._end_generation()

    def _end_generation(self) -> None:
        if self._tables:
            levels = [Stored.put(self._spool, table.rows()) for table in self._tables]
            self._generations.append(Generation(levels, self._roots))
            self._tables, self._roots = [], []
