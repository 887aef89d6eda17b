"""Reduce a stream of entries through one tier, spilling the tables whenever they are full."""

import itertools

import numpy as np

from taichi_svo.arrays import run_starts
from taichi_svo.backend.device import Device, Scratch
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT, Chunk
from taichi_svo.dag.table import NodeTable
from taichi_svo.dag.tiers import TIER_LEVELS, Entries, Generation, Roots
from taichi_svo.storage.spool import Spool, Stored


class Reducer:
    """Takes entries of ``height`` in Morton order. Bricks are a level of the first tier."""

    def __init__(
        self, device: Device, height: int, depth: int, budget: Budget, spool: Spool
    ) -> None:
        self._device, self._budget, self._spool = device, budget, spool
        self._scratch, self._kernels = Scratch(device), device.kernels("dag")
        self._of_bricks = height == BRICK_HEIGHT
        self._steps = max(0, min(TIER_LEVELS, depth - height))
        self._waiting: list[Entries] = []
        self._waiting_count = 0
        self._tables: list[NodeTable] = []
        self._roots: Roots = []
        self._generations: list[Generation] = []

    def add_chunk(self, chunk: Chunk) -> None:
        spans = chunk.solid_spans
        spans = np.zeros(len(chunk.keys), np.int32) if spans is None else spans
        self.add(Entries(chunk.keys, chunk.masks, spans))

    def add(self, entries: Entries) -> None:
        self._waiting.append(entries)
        self._waiting_count += len(entries.keys)
        if self._waiting_count >= self._budget.batch_nodes:
            self._drain(final=False)

    def finish(self) -> list[Generation]:
        self._drain(final=True)
        self._retire()
        return self._generations

    def _drain(self, final: bool) -> None:
        """Reduce what is waiting, but for the last root, which may still grow."""
        if not self._waiting:
            return
        entries = Entries(*map(np.concatenate, zip(*self._waiting, strict=True)))
        starts = run_starts(entries.keys >> 3 * self._steps)
        stop = len(entries.keys) if final else int(starts[-1])
        starts = starts[starts < stop]
        edges = [*starts[run_starts(starts // (2 * self._budget.batch_nodes))].tolist(), stop]
        for start, end in itertools.pairwise(edges):
            self._reduce(Entries(*(column[start:end] for column in entries)))
        self._waiting = [] if final else [Entries(*(column[stop:] for column in entries))]
        self._waiting_count = len(entries.keys) - stop

    def _reduce(self, entries: Entries) -> None:
        scratch, count = self._scratch, len(entries.keys)
        if not self._tables:
            widths = [2] * self._of_bricks + [8] * self._steps
            self._tables = [NodeTable(scratch, width) for width in widths]
        keys, spans = scratch.upload("keys", entries.keys), scratch.upload("spans", entries.spans)
        ids = scratch.upload("values", entries.values.view(np.int32))
        if self._of_bricks:
            ids = self._tables[0].intern(ids, count)
        for step, table in enumerate(self._tables[self._of_bricks :]):
            marks = scratch.get("marks", count + 1)
            self._kernels.mark_parents(keys, count, marks)
            _, parents = scratch.scan(marks, count)
            parent_keys = scratch.get(f"keys {step % 2}", parents, np.int64)
            parent_spans = scratch.get(f"spans {step % 2}", parents)
            rows = scratch.get("rows", 8 * parents)
            self._kernels.gather_parents(
                keys, ids, spans, count, marks, parent_keys, parent_spans, rows
            )
            keys, spans, count = parent_keys, parent_spans, parents
            ids = table.intern(rows, count)

        def stored(array: object, dtype: type) -> Stored:
            return Stored.put(self._spool, self._device.download(array, count, dtype))

        self._roots.append((stored(keys, np.int64), stored(ids, np.int32), stored(spans, np.int32)))
        if sum(table.nbytes for table in self._tables) > self._budget.table_bytes:
            self._retire()

    def _retire(self) -> None:
        if self._tables:
            levels = [Stored.put(self._spool, table.rows()) for table in self._tables]
            self._generations.append(Generation(levels, self._roots))
            self._tables, self._roots = [], []
