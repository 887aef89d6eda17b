"""Merge the generations of one level into its distinct nodes, out of core.

A node's final *reference* is 1 plus its word offset in the level. Nodes stay in the order of
their first appearance, so the result does not depend on where generations ended.

Equal rows meet in hash buckets. Each repeat is reported to the generation of its first
appearance, which, when its turn comes, forwards the reference to the later one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device, Scratch
from taichi_svo.budget import Budget
from taichi_svo.dag.table import NodeTable
from taichi_svo.formats.trees import svdag
from taichi_svo.storage.bins import Bin, Bins
from taichi_svo.storage.spool import Spool, Stored

_BYTES_PER_BUCKETED_ROW = 64
_MIX = np.arange(3, 11, 2, dtype=np.uint64) ** 23 * np.uint64(0x9E3779B97F4A7C15)


@dataclass
class Level:
    """Distinct rows of child references (or of brick masks), in their final order."""

    rows: list[Stored] = field(default_factory=list)
    nodes: int = 0
    words: int = 0


class LevelMerger:
    """``references`` turns each generation's child ids into references, unless they are."""

    def __init__(
        self,
        device: Device,
        budget: Budget,
        generations: Sequence[Stored],
        references: Sequence[Stored] | None,
    ) -> None:
        self._device, self._budget = device, budget
        self._generations, self._references = generations, references
        self._width = generations[0].shape[1]

    def merge(self, spool: Spool) -> tuple[Level, list[Stored]]:
        """The level, and for each generation the reference of each id."""
        mail = Spool(self._budget)
        repeats = Bins(mail, len(self._generations), 3, np.uint32)  # id, later generation, id there
        answers = Bins(mail, len(self._generations), 2, np.uint32)  # id, reference
        if len(self._generations) > 1:
            for bucket in self._buckets():
                self._find_repeats(bucket, repeats)
        level, maps = Level(), []
        for number, generation in enumerate(self._generations):
            references = np.zeros(len(generation) + 1, np.uint32)
            for answer in answers[number].batches(self._budget.batch_nodes):
                references[answer[:, 0]] = answer[:, 1]
            for first_id, rows in self._rows(number):
                fresh = np.flatnonzero(references[first_id : first_id + len(rows)] == 0)
                references[first_id + fresh] = _append(level, rows.take(fresh, axis=0), spool)
            for repeat in repeats[number].batches(self._budget.batch_nodes):
                answers.add(repeat[:, 1], np.stack([repeat[:, 2], references[repeat[:, 0]]], 1))
            maps.append(Stored.put(spool, references))
        return level, maps

    def _rows(self, number: int) -> Iterator[tuple[int, Array]]:
        """(id of the first row, rows with final references) of one generation."""
        references = None if self._references is None else self._references[number].load()
        first_id = 1
        for rows in self._generations[number].batches(self._budget.batch_nodes):
            yield first_id, rows if references is None else references.take(rows)
            first_id += len(rows)

    def _buckets(self) -> Iterator[Bin]:
        """Rows followed by their generation and id. Equal rows share a bucket."""
        total = sum(map(len, self._generations))
        count = total * _BYTES_PER_BUCKETED_ROW // self._budget.table_bytes + 1
        buckets = Bins(Spool(self._budget), count, self._width + 2, np.uint32)
        for number in range(len(self._generations)):
            for first_id, rows in self._rows(number):
                tagged = np.empty((len(rows), self._width + 2), np.uint32)
                tagged[:, :-2], tagged[:, -2] = rows, number
                tagged[:, -1] = np.arange(first_id, first_id + len(rows))
                hashes = rows.view(np.uint64) @ _MIX[: self._width // 2]
                buckets.add((hashes >> 32) * count >> 32, tagged)
        return (buckets[number] for number in range(count))

    def _find_repeats(self, bucket: Bin, repeats: Bins) -> None:
        scratch = Scratch(self._device)
        table = NodeTable(scratch, self._width)
        origins = np.empty((bucket.count + 1, 2), np.uint32)  # of each distinct row
        for tagged in bucket.batches(self._budget.batch_nodes):
            known = table.count
            rows = scratch.upload("rows", tagged.view(np.int32)[:, :-2])
            ids = self._device.download(table.intern(rows, len(tagged)), len(tagged), np.int32)
            first = ids > np.maximum.accumulate(np.concatenate([[known], ids[:-1]]))
            origins[ids[first]] = tagged[first, -2:]
            origin = origins[ids[~first]]
            repeats.add(origin[:, 0], np.column_stack([origin[:, 1], tagged[~first, -2:]]))


def _append(level: Level, rows: Array, spool: Spool) -> Array:
    """Add distinct rows to a level, and return their references."""
    sizes = 1 + np.bitwise_count(svdag.child_masks(children_of(rows))).astype(np.int64)
    references: Array = level.words + 1 + np.cumsum(sizes) - sizes
    level.rows.append(Stored.put(spool, rows))
    level.nodes += len(rows)
    level.words += int(sizes.sum())
    svdag.check_size(level.words)
    return references


def children_of(rows: Array) -> Array:
    """(n, 8), zero where there is no child. A brick's children are the bytes of its mask."""
    return rows if rows.shape[1] == 8 else rows.view(np.uint8)
