"""Add the inside of a closed mesh to its surface."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.arrays import Array, ranks_in_runs
from taichi_svo.backend.device import Device, DeviceArray, Scratch
from taichi_svo.chunks import (
    BLOCK_HEIGHT,
    BRICK_BITS,
    BRICK_HEIGHT,
    FULL_BRICK,
    Cell,
    Chunk,
    split_by_child,
    unpack_bricks,
)
from taichi_svo.payloads import recolor
from taichi_svo.voxelize.columns import Columns
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.surface import Surface, TriangleFeed

NO_TRIANGLE = -1


class Filler:
    def __init__(self, device: Device, feed: TriangleFeed, columns: Columns) -> None:
        self._device, self._feed, self._columns = device, feed, columns
        self._scratch, self._kernels = Scratch(device), device.kernels("solid")

    def gap(self, cell: Cell) -> Chunk | None:
        """A cell without surface as one solid span, or None if it lies outside."""
        ranks, masks = self._scratch.get("no ranks", 1), self._scratch.get("no masks", 1, np.uint64)
        windings, _ = self._cross(cell, 1, (ranks, masks, masks, ranks), 0)
        if not self._device.download(windings, 1, np.int32)[0]:
            return None
        keys = np.array([cell.first_key >> BRICK_BITS], np.int64)
        if cell.height < BRICK_HEIGHT:
            return Chunk(
                cell, keys, np.array([255], np.uint64), 8, solid_spans=np.zeros(1, np.int32)
            )
        spans = np.array([cell.height - BRICK_HEIGHT], np.int32)
        return Chunk(cell, keys, np.array([FULL_BRICK]), 8**cell.height, solid_spans=spans)

    def filled(self, surface: Surface) -> Chunk | None:
        """The surface with the inside added, as bricks and solid spans without payload."""
        device, chunk = self._device, surface.chunk
        cell, bricks = chunk.cell, chunk.brick_count
        size, blocks = 1 << cell.height, 8 ** max(0, cell.height - BLOCK_HEIGHT)
        windings, crossings = self._cross(cell, size, surface.table, chunk.voxel_count)
        filled = self._scratch.get("filled", bricks, np.uint64)
        inside = self._zeros("inside", 2 * blocks)
        self._kernels.fill_columns(size, *surface.table, windings, crossings, filled, inside)

        flags = device.download(inside, 2 * blocks, np.int32).view(np.uint64)
        whole = np.flatnonzero(flags == FULL_BRICK)
        flags[whole] = 0
        partial = np.flatnonzero(flags)
        inner = np.concatenate([unpack_bricks(partial, flags[partial]), 64 * whole])
        keys = device.download(chunk.keys, bricks, np.int64)
        keys = np.concatenate([keys, inner + (cell.first_key >> BRICK_BITS)])
        if not len(keys):
            return None
        masks = np.full(len(keys), FULL_BRICK)
        masks[:bricks] = device.download(filled, bricks, np.uint64)
        spans = np.zeros(len(keys), np.int32)
        spans[len(keys) - len(whole) :] = BLOCK_HEIGHT - BRICK_HEIGHT
        order = np.argsort(keys, kind="stable")
        return _spanned(cell, keys[order], masks[order], spans[order])

    def _zeros(self, name: str, count: int) -> DeviceArray:
        array = self._scratch.get(name, count)
        self._device.fill(array, count, 0)
        return array

    def _cross(
        self, cell: Cell, size: int, table: tuple[DeviceArray, ...], voxels: int
    ) -> tuple[DeviceArray, DeviceArray]:
        windings, crossings = self._zeros("windings", size * size), self._zeros("crossings", voxels)
        triangles = self._columns.through(cell)
        if triangles is not None:
            for arguments, _ in self._feed.launches(triangles, cell.corner, size):
                self._kernels.count_crossings(*arguments, *table, windings, crossings)
        return windings, crossings


def _spanned(cell: Cell, keys: Array, masks: Array, spans: Array) -> Chunk:
    voxels = np.bitwise_count(masks).astype(np.uint64) << 3 * spans.astype(np.uint64)
    return Chunk(cell, keys, masks, int(voxels.sum()), solid_spans=spans)


def expand_spans(chunk: Chunk, max_voxels: int) -> Iterator[Chunk]:
    """The same voxels as plain bricks."""
    cell, keys, masks, spans = chunk.cell, chunk.keys, chunk.masks, chunk.solid_spans
    assert spans is not None
    if chunk.voxel_count <= max_voxels:
        lengths = 1 << 3 * spans.astype(np.int64)
        all_keys = np.repeat(keys, lengths) + ranks_in_runs(lengths)
        yield Chunk(cell, all_keys, np.repeat(masks, lengths), chunk.voxel_count)
        return
    if spans[0] == cell.height - BRICK_HEIGHT:
        keys = keys + (np.arange(8) << 3 * (int(spans[0]) - 1))
        masks, spans = masks.repeat(8), spans.repeat(8) - 1
    for child, span in split_by_child(cell, keys, BRICK_HEIGHT):
        yield from expand_spans(_spanned(child, keys[span], masks[span], spans[span]), max_voxels)


def paint(chunk: Chunk, surface: Chunk | None, job: Job) -> None:
    """Give a filled chunk its payload: the surface's own, and a plain one inside."""
    keys = chunk.voxel_keys()
    if job.layout.payload:
        chunk.payload = np.zeros((len(keys), 6), np.float32)
        recolor(chunk.payload, keys, job.layout.depth, job.color_mode, job.fixed_color)
    if job.triangle_ids:
        chunk.triangles = np.full(len(keys), NO_TRIANGLE, np.int64)
    if surface is None:
        return
    start, stop = np.searchsorted(surface.keys, [chunk.keys[0], chunk.keys[-1] + 1])
    places = np.searchsorted(
        keys, unpack_bricks(surface.keys[start:stop], surface.masks[start:stop])
    )
    first = int(np.bitwise_count(surface.masks[:start]).sum(dtype=np.int64))
    for ours, theirs in ((chunk.payload, surface.payload), (chunk.triangles, surface.triangles)):
        if ours is not None and theirs is not None:
            ours[places] = theirs[first : first + len(places)]
