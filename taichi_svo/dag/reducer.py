"""Reduce a stream of entries through one tier, storing the tables whenever they are full."""

import itertools

import numpy as np

from taichi_svo.core.arrays import run_starts
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.dag.generations import TIER_LEVELS, Entries, Generation, Roots
from taichi_svo.dag.kernels import gather_parents, mark_parents
from taichi_svo.dag.merged import BRICK_ROW_WIDTH, NODE_ROW_WIDTH
from taichi_svo.dag.steps import Resources
from taichi_svo.dag.table import NodeTable
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.spool import Stored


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
