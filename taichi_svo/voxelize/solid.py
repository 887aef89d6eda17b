"""Add the inside of a mesh to its surface. With its patches (see `mending`), any mesh is closed."""

from collections.abc import Iterator, Sequence

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.boxes import trimmed
from taichi_svo.core.bricks import BRICK_BITS, FULL_BRICK, unpack_bricks
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import recolored
from taichi_svo.core.grid import BLOCK_HEIGHT, BRICK_HEIGHT, PARTITION_HEIGHT, Cell, Grid
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.kernels.centres import mark_centres
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.solid import Counts, count_crossings, fill_columns
from taichi_svo.voxelize.partition import BinnedCell, Partitioner
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.surface import Surface

_Z_BITS = morton.AXIS_BITS << 2


class Columns:
    """The triangles of `BinnedMesh.columns`. A column is cut finer when it is first asked for."""

    def __init__(
        self, device: Device, grid: Grid, budget: Budget, widest: Sequence[BinnedCell]
    ) -> None:
        self._partitioner = Partitioner(device, grid, budget, columns=True)
        self._spool = Spool(budget)
        self._widest = _by_key(widest)
        self._children: dict[Cell, dict[int, BinnedCell]] = {}

    def through(self, cell: Cell) -> Bin | None:
        """Return the triangles in the column of the partition with the cell's lowest voxel."""
        columns = self._widest
        while columns:
            height = next(iter(columns.values())).cell.height
            column = columns.get((cell.first_key & ~_Z_BITS) >> (3 * height))
            if column is None or self._partitioner.is_final(column):
                return column.triangles if column else None
            if column.cell not in self._children:
                self._children[column.cell] = _by_key(self._partitioner.split(column, self._spool))
            columns = self._children[column.cell]
        return None


def _by_key(columns: Sequence[BinnedCell]) -> dict[int, BinnedCell]:
    return {column.cell.key: column for column in columns}


class Filler:
    """Fills the inside of cells. Its chunks have solid spans and no channels, and may be empty."""

    def __init__(
        self, device: Device, feed: TriangleFeed, columns: Columns, settings: VoxelizeSettings
    ) -> None:
        self._device, self._feed, self._columns = device, feed, columns
        self._grid, self._by_centres = settings.layout.grid, settings.options.by_centres
        self._scratch = Scratch(device)

    def gap(self, cell: Cell) -> Iterator[Chunk]:
        """Yield a cell without surface as full chunks if it is inside, which one column tells."""
        ranks = self._scratch.ints("no ranks", 1)
        masks = self._scratch.get("no masks", 1, np.uint64)
        counts = self._cross(cell, 1, BlockTable(masks, ranks, masks, ranks), 0)
        if self._device.download(counts.windings, 1, np.int32)[0]:
            yield from self._full(cell)

    def filled(self, surface: Surface, unpatched: Chunk | None) -> Chunk:
        """Return the filled cell. If the surface has patches, ``unpatched`` is it without them."""
        keys, masks, flags = self._fill(surface, unpatched is None and not self._by_centres)
        if self._by_centres:
            masks |= self._centres_on_triangles(surface)
        elif unpatched is not None:
            masks[np.searchsorted(keys, unpatched.keys)] |= unpatched.masks
        return trimmed(_with_inner(surface.chunk.cell, keys, masks, flags), self._grid)

    def centres(self, surface: Surface) -> Chunk:
        """Return the voxels whose centres are inside. Those on the surface may be or not."""
        return trimmed(_with_inner(surface.chunk.cell, *self._fill(surface, False)), self._grid)

    def _fill(self, surface: Surface, with_surface: bool) -> tuple[Array, Array, Array]:
        """Return the arguments of `_with_inner`."""
        device, chunk = self._device, surface.chunk
        cell, bricks = chunk.cell, chunk.brick_count
        size, blocks = 1 << cell.height, 8 ** max(0, cell.height - BLOCK_HEIGHT)
        counts = self._cross(cell, size, surface.table, chunk.voxel_count)
        filled = self._scratch.get("filled", bricks, np.uint64)
        inside = self._scratch.filled("inside", 2 * blocks, 0)
        device.launch(fill_columns, counts, with_surface, filled, inside)
        keys = device.download(chunk.keys, bricks, np.int64)
        masks = device.download(filled, bricks, np.uint64)
        return keys, masks, device.download(inside, 2 * blocks, np.int32).view(np.uint64)

    def _full(self, cell: Cell) -> Iterator[Chunk]:
        if self._grid.holds(cell) or cell.height <= PARTITION_HEIGHT:
            yield trimmed(Chunk.full(cell), self._grid)
            return
        for child in filter(self._grid.meets, cell.children()):
            yield from self._full(child)

    def _cross(self, cell: Cell, size: int, table: BlockTable, voxels: int) -> Counts:
        """Count the crossings under and in the cube of this size at a cell's corner."""
        windings = self._scratch.filled("windings", size * size, 0)
        counts = Counts(table, size, windings, self._scratch.filled("crossings", voxels, 0))
        for region, large in self._batches(cell, size):
            self._device.launch(count_crossings, region, large, counts)
        return counts

    def _centres_on_triangles(self, surface: Surface) -> Array:
        """Return a mask of the voxel centres that lie on triangles, for each surface brick."""
        cell, words = surface.chunk.cell, 2 * surface.chunk.brick_count
        marks = self._scratch.filled("centres", words, 0)
        for region, large in self._batches(cell, 1 << cell.height):
            self._device.launch(mark_centres, region, large, surface.table, marks)
        return self._device.download(marks, words, np.int32).view(np.uint64)

    def _batches(self, cell: Cell, size: int) -> Iterator[tuple[Region, I32s]]:
        """Yield the triangles of a cell's column, with scratch for listing the large ones."""
        triangles = self._columns.through(cell)
        for region in self._feed.regions(triangles, cell, size) if triangles else ():
            yield region, self._feed.list_for("large", region)


def _with_inner(cell: Cell, keys: Array, masks: Array, flags: Array) -> Chunk:
    """Make a chunk of bricks, and of the full ones that ``flags`` marks in a word per block."""
    keys, masks, first = keys[masks != 0], masks[masks != 0], cell.first_key >> BRICK_BITS
    whole = np.flatnonzero(flags == FULL_BRICK)
    flags[whole] = 0
    partial = np.flatnonzero(flags)
    # An inner brick whose block is not whole is an entry with the span 0.
    single = unpack_bricks(partial, flags[partial])
    chunk = Chunk.of_bricks(cell, keys, masks).with_spans(first + single, np.zeros_like(single))
    return chunk.with_spans(first + 64 * whole, np.full(len(whole), BLOCK_HEIGHT - BRICK_HEIGHT))


def painted(
    filled: Chunk, surface: Chunk | None, settings: VoxelizeSettings, max_voxels: int
) -> Iterator[Chunk]:
    """Give a filled cell its channels: the surface's own values, and plain ones inside."""
    layout, mode, color = settings.layout, settings.options.color_mode, settings.options.plain_color
    for part in filled.split(max_voxels):
        plain = part.with_channels(layout.channels)
        for chunk in recolored(plain, mode, color, layout.depth, max_voxels):
            if surface is not None and chunk.listed_count:
                _copy_values(surface, chunk)
            yield chunk


def _copy_values(surface: Chunk, chunk: Chunk) -> None:
    start, stop = np.searchsorted(surface.keys, [chunk.keys[0], chunk.keys[-1] + 1])
    keys = chunk.voxel_keys()
    nearby = unpack_bricks(surface.keys[start:stop], surface.masks[start:stop])
    places = np.searchsorted(keys, nearby)
    shared = np.flatnonzero(keys.take(places, mode="clip") == nearby)
    first = int(np.bitwise_count(surface.masks[:start]).sum(dtype=np.int64))
    for channel, values in surface.channels.items():
        chunk.channels[channel][places[shared]] = values.take(first + shared, axis=0)
