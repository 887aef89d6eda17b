"""Voxel sources seen another way: at a coarser level, or with another payload."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from taichi_svo.arrays import Array, run_starts
from taichi_svo.chunks import (
    BRICK_BITS,
    BRICK_HEIGHT,
    Cell,
    Chunk,
    Layout,
    VoxelSource,
    cut_into_chunks,
    pack_bricks,
)
from taichi_svo.formats.trees.svdag_reader import DagReader
from taichi_svo.options import WHITE
from taichi_svo.payloads import pooled_payloads, recolor


def at_depth(source: VoxelSource, depth: int, payload: bool = True) -> VoxelSource:
    """``source`` on a grid of this depth. Without ``payload`` it may leave the payloads out."""
    return source if depth == source.layout.depth else _Coarsened(source, depth, payload)


class _Coarsened:
    """A cell is set if a voxel in it is, and has the mean payload of those voxels."""

    def __init__(self, source: VoxelSource, depth: int, payload: bool) -> None:
        self._source, self.files = source, source.files
        self._dropped = source.layout.depth - depth
        self.layout = replace(source.layout, depth=depth, payload=payload and source.layout.payload)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        if isinstance(self._source, DagReader) and not self.layout.payload:
            yield from self._source.geometry(self.layout.depth, max_voxels)
            return
        for cell, group in groupby(self._source.chunks(max_voxels), self._cell_of):
            pieces = zip(*map(self._pooled, group), strict=True)
            keys, sums = _sum_by_key(*map(np.concatenate, pieces))
            payload = pooled_payloads(sums[:, 1:], sums[:, 0]) if self.layout.payload else None
            yield from cut_into_chunks(cell, *pack_bricks(keys), max_voxels, payload)

    def _cell_of(self, chunk: Chunk) -> Cell:
        height = max(chunk.cell.height - self._dropped, min(BRICK_HEIGHT, self.layout.depth))
        return Cell(height, chunk.cell.first_key >> 3 * (height + self._dropped))

    def _pooled(self, chunk: Chunk) -> tuple[Array, Array]:
        """Keys of the coarse cells, and for each its voxel count and the sum of their payloads."""
        shift = 3 * self._dropped
        if self.layout.payload and chunk.payload is not None:
            counted = np.column_stack([np.ones(chunk.voxel_count, np.float32), chunk.payload])
            return _sum_by_key(chunk.voxel_keys() >> shift, counted)
        keys = chunk.keys << BRICK_BITS if shift >= BRICK_BITS else chunk.voxel_keys()
        return _sum_by_key(keys >> shift, np.empty((len(keys), 0)))


def _sum_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    starts = run_starts(keys)
    return keys[starts], np.add.reduceat(values, starts, dtype=np.float64)


class Restyled:
    """``source`` with the payload that ``layout`` asks for. Missing normals are zero."""

    def __init__(
        self, source: VoxelSource, layout: Layout, mode: str, fixed: Sequence[float] = WHITE
    ) -> None:
        self._source, self.layout, self.files = source, layout, source.files
        self._mode, self._fixed = mode, fixed

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for chunk in self._source.chunks(max_voxels):
            if not self.layout.payload:
                chunk.payload = None
            elif chunk.payload is None or self._mode != "model":
                own, chunk.payload = chunk.payload, np.zeros((chunk.voxel_count, 6), np.float32)
                chunk.payload[:] = 0 if own is None else own
                recolor(
                    chunk.payload, chunk.voxel_keys(), self.layout.depth, self._mode, self._fixed
                )
            yield chunk
