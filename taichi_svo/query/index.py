"""The form in which any tree is queried: the words of its DAG, and payloads by rank."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import cast

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import PAYLOAD, payload_rows
from taichi_svo.core.stream import VoxelSource, listed_chunks
from taichi_svo.dag import builder, walk
from taichi_svo.dag.compact_kernels import BLOCK_VOXELS
from taichi_svo.dag.expand import expand
from taichi_svo.dag.reader import DagReader
from taichi_svo.dag.words import Words
from taichi_svo.pipeline.sources import at_depth
from taichi_svo.query.kernels import traverse
from taichi_svo.runtime.device import Device
from taichi_svo.storage.row_table import RowTable, large_zeros

KERNEL_MODULES = [*builder.KERNEL_MODULES, traverse.__name__]  # They make and walk an index.
_BYTES_PER_WORD = 4
_BYTES_PER_RANK = 8
_BYTES_PER_APPEARANCE = 8
_SCALES, _SHIFTS = np.array([[[1023], [511]], [[0], [511]]], np.float32)  # colour, normal


def packed_appearances(payloads: Array) -> Array:
    """Pack (n, 6) payloads as (n, 2) int32: the colour and the normal, ten bits a component."""
    scaled = np.nan_to_num(payloads).reshape(-1, 2, 3) * _SCALES + _SHIFTS
    x, y, z = np.rint(np.clip(scaled, 0, 1023)).astype(np.int32).transpose(2, 0, 1)
    packed: Array = x | (y << 10) | (z << 20)
    return packed


class TreeIndex:
    """A tree's DAG for queries. No word reaches a kernel before its level has been checked."""

    def __init__(self, source: VoxelSource, budget: Budget, device: Device) -> None:
        self._source, self._budget, self.layout = source, budget, source.layout
        self.dag = source.words if isinstance(source, DagReader) else self._reduce(device)
        self._cells: list[int] = []

    def size(self, depth: int, appearances: bool) -> int:
        """Return the bytes that the top ``depth`` levels take on the device."""
        words = self.dag.spans[:depth][-1].stop
        if not self.layout.payload:
            return words * _BYTES_PER_WORD
        colored = self._cells_at(depth) if appearances else 0
        return words * (_BYTES_PER_WORD + _BYTES_PER_RANK) + colored * _BYTES_PER_APPEARANCE

    def words(self, depth: int) -> Array:
        self._cells_at(depth)
        return self.dag.read(0, self.dag.spans[:depth][-1].stop).view(np.int32)

    def ranks(self, depth: int, mapped: bool = False) -> Array:
        if not self.layout.payload:
            return np.zeros(1, np.int64)
        self._cells_at(depth)
        count = self.dag.spans[:depth][-1].stop
        before = large_zeros(count, np.int64, self._budget) if mapped else np.zeros(count, np.int64)
        return walk.sibling_ranks(self.dag.read, self.dag.spans[:depth], before)

    def resident(self, device: Device, depth: int) -> traverse.Resident:
        words, before = device.upload(self.words(depth)), device.upload(self.ranks(depth))
        return traverse.Resident(depth, words, before, self.layout.payload)

    def appearances(self, depth: int) -> Array:
        """Return the `packed_appearances` of all cells of a level, as a flat array."""
        packed = np.zeros((max(1, self._cells_at(depth) * self.layout.payload), 2), np.int32)
        if self.layout.payload:
            done = 0
            for chunk in listed_chunks(at_depth(self._source, depth, PAYLOAD), self._chunk_voxels):
                rows = payload_rows(chunk.channels)
                packed[done:][: chunk.voxel_count] = packed_appearances(rows)
                done += chunk.voxel_count
        return packed.reshape(-1)

    def outline(self, max_cells: int, max_depth: int) -> tuple[Array, int]:
        """Return the coordinates and depth of the finest level with at most this many cells."""
        depth = 1
        while depth < max_depth and self._cells_at(depth + 1) <= max_cells:
            depth += 1
        chunks = expand(self.words(depth).take, self.dag.spans[:depth], 64 * max_cells)
        coords = (chunk.opened(chunk.spans).coords() for chunk in chunks)
        return np.concatenate([np.empty((0, 3), np.int32), *coords]), depth

    def payloads_at(self, ranks: Array) -> Array:
        """Return the exact (n, 6) payloads at these ranks, reading only the blocks needed."""
        rows, payloads = np.empty((len(ranks), 6), np.float32), self._payloads
        order = np.argsort(ranks)
        for chosen in np.split(order, run_starts(ranks[order] // BLOCK_VOXELS))[1:]:
            first, last = int(ranks[chosen[0]]), int(ranks[chosen[-1]])
            rows[chosen] = payloads(first, last + 1).take(ranks[chosen] - first, axis=0)
        return rows

    def checking(self) -> AbstractContextManager[None]:
        return walk.reporting_damage(next(iter(self._source.files), "The tree"))

    @cached_property
    def _payloads(self) -> Callable[[int, int], Array]:
        if isinstance(self._source, DagReader) and self._source.payloads:
            return self._source.payloads.read
        table = RowTable(6, np.float32, self._budget, self._budget.spool)
        for chunk in listed_chunks(self._source, self._chunk_voxels):
            table.append(payload_rows(chunk.channels))
        return lambda start, stop: table.read(slice(start, stop))

    def _cells_at(self, depth: int) -> int:
        if len(self._cells) <= min(depth, len(self.dag.spans)):
            is_whole_file = isinstance(self._source, DagReader) and depth == self.layout.depth
            with self.checking():
                self._cells = (
                    cast(DagReader, self._source).cells_by_level
                    if is_whole_file
                    else self.dag.cells_by_level(depth)
                )
        return self._cells[: depth + 1][-1]

    @property
    def _chunk_voxels(self) -> int:
        return self._budget.chunk_voxels(payload=True)

    def _reduce(self, device: Device) -> Words:
        dag = builder.DagBuilder(device, self.layout.depth, self._budget)
        for chunk in self._source.chunks(self._chunk_voxels):
            dag.add(chunk)
        return Words.written_by(dag.write, self.layout.depth, self._budget)
