"""Add the inside of a mesh to its surface. With its patches (see `mending`), any mesh is closed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.boxes import full_chunks, trimmed
from taichi_svo.core.bricks import BRICK_BITS, FULL_BRICK, unpack_bricks
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import FRACTION
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import recolored
from taichi_svo.core.grid import BLOCK_HEIGHT, BRICK_HEIGHT, Cell, Grid
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.stored_voxels import StoredVoxels
from taichi_svo.voxelize.feed import TriangleFeed
from taichi_svo.voxelize.kernels import fractions
from taichi_svo.voxelize.kernels.centres import mark_centres
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.solid import Counts, count_crossings, fill_columns
from taichi_svo.voxelize.partition import BinnedCell, Partitioner
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.surface import Surface

_Z_BITS = morton.AXIS_BITS << 2


@dataclass(frozen=True)
class Interior:
    """What a voxelizer knows of a mesh's inside, beyond the triangles of one cell."""

    columns: Sequence[BinnedCell] = ()  # the triangles and patches again, binned in x and y alone
    cavities: Sequence[BinnedCell] = ()  # the same, of cavities alone
    voxels: StoredVoxels | None = None  # the whole inside, if that was worked out beforehand
    enclosure: StoredVoxels | None = None  # all that cannot be seen from outside, for painting
    buries_faces: bool = False  # whether a face may have the inside on both sides
    is_cut: bool = False  # whether a face may have the outside on both sides, after a boolean
    has_plugs: bool = False  # whether the inside may end where there is no triangle


class Columns:
    """The triangles of `Interior.columns`. A column is cut finer when it is first asked for."""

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
        self,
        device: Device,
        settings: VoxelizeSettings,
        budget: Budget,
        columns: Sequence[BinnedCell],
    ) -> None:
        self._grid, self._by_centres = settings.layout.grid, settings.options.by_centres
        self._device, self._feed = device, TriangleFeed(device, self._grid, budget)
        self._columns, self._scratch = Columns(device, self._grid, budget, columns), Scratch(device)
        self._overlaps = self._scratch.filled("overlaps", 1, 0)

    def has_seen_overlaps(self) -> bool:
        return bool(self._device.download(self._overlaps, 1, np.int32)[0])

    def gap(self, cell: Cell) -> Iterator[Chunk]:
        """Yield a cell without surface as full chunks if it is inside, which one column tells."""
        ranks = self._scratch.ints("no ranks", 1)
        masks = self._scratch.get("no masks", 1, np.uint64)
        counts = self._cross(cell, 1, BlockTable(masks, ranks, masks, ranks), 0)
        if self._device.download(counts.windings, 1, np.int32)[0]:
            yield from full_chunks(cell, self._grid)

    def filled(self, surface: Surface, unpatched: Chunk | None) -> Chunk:
        """Return the filled cell. If the surface has patches, ``unpatched`` is it without them."""
        filling = self.filling(surface, unpatched is None and not self._by_centres)
        if self._by_centres:
            filling.masks |= self._centres_on_triangles(surface)
        return filling.chunk(None if self._by_centres else unpatched)

    def centres(self, surface: Surface) -> Chunk:
        """Return the voxels whose centres are inside. Those on the surface may be or not."""
        return self.filling(surface).chunk()

    def filling(self, surface: Surface, with_surface: bool = False) -> "Filling":
        device, chunk = self._device, surface.chunk
        cell, bricks = chunk.cell, chunk.brick_count
        size, blocks = 1 << cell.height, 8 ** max(0, cell.height - BLOCK_HEIGHT)
        counts = self._cross(cell, size, surface.table, chunk.voxel_count)
        filled = self._scratch.get("filled", bricks, np.uint64)
        inside = self._scratch.filled("inside", 2 * blocks, 0)
        device.launch(fill_columns, counts, with_surface, filled, inside)
        keys = device.download(chunk.keys, bricks, np.int64)
        masks = device.download(filled, bricks, np.uint64)
        flags = device.download(inside, 2 * blocks, np.int32).view(np.uint64)
        return Filling(cell, self._grid, keys, masks, flags)

    def fractions(self, surface: Surface, are_doubtful: bool) -> Chunk:
        """Return the surface voxels with their `FRACTION`, which is negative if it is in doubt."""
        chunk, scratch = surface.chunk, self._scratch
        size, count = 1 << chunk.cell.height, chunk.voxel_count
        floors, steps = scratch.filled("floors", size**2, 0), scratch.filled("steps", 2 * count, 0)
        sums, shares = (
            fractions.Sums(surface.table, size, floors, steps),
            scratch.get("shares", count, np.float32),
        )
        for region, large in self._batches(chunk.cell, size):
            self._device.launch(fractions.add_pieces, region, large, sums)
        self._device.launch(fractions.climb_columns, sums, -1.0 if are_doubtful else 1.0, shares)
        values = {FRACTION: self._device.download(shares, count, np.float32)}
        return replace(chunk.on_host(), channels=values)

    def _cross(self, cell: Cell, size: int, table: BlockTable, voxels: int) -> Counts:
        """Count the crossings under and in the cube of this size at a cell's corner."""
        windings = self._scratch.filled("windings", size * size, 0)
        crossings = self._scratch.filled("crossings", voxels, 0)
        counts = Counts(table, size, windings, crossings, self._overlaps)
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


@dataclass
class Filling:
    """A cell's inside: masks for its surface bricks, and a word of full bricks for each block."""

    cell: Cell
    grid: Grid
    keys: Array
    masks: Array
    flags: Array

    def masks_at(self, keys: Array) -> Array:
        masks: Array = self.masks[np.searchsorted(self.keys, keys)]
        return masks

    def chunk(self, also: Chunk | None = None) -> Chunk:
        """Return it as a chunk, ``also`` with some more voxels of the surface bricks."""
        masks, first = self.masks.copy(), self.cell.first_key >> BRICK_BITS
        if also is not None:
            masks[np.searchsorted(self.keys, also.keys)] |= also.masks
        whole = np.flatnonzero(self.flags == FULL_BRICK)
        partial = np.flatnonzero((self.flags != 0) & (self.flags != FULL_BRICK))
        # An inner brick whose block is not whole is an entry with the span 0.
        single = unpack_bricks(partial, self.flags[partial])
        keys = np.concatenate([self.keys[masks != 0], first + single, first + 64 * whole])
        order, listed = np.argsort(keys, kind="stable"), len(keys) - len(whole)
        masks = np.append(masks[masks != 0], FULL_BRICK).take(order, mode="clip")
        spans = (order >= listed) * np.int32(BLOCK_HEIGHT - BRICK_HEIGHT)
        return trimmed(Chunk.of_bricks(self.cell, keys[order], masks, None, spans), self.grid)


def painted(
    filled: Chunk, surfaces: Sequence[Chunk], settings: VoxelizeSettings, max_voxels: int
) -> Iterator[Chunk]:
    """Give a filled cell its channels: the surfaces' own values, and plain ones inside."""
    layout, mode, color = settings.layout, settings.options.color_mode, settings.options.plain_color
    for part in filled.split(max_voxels):
        plain = part.with_channels(layout.channels)
        for chunk in recolored(plain, mode, color, layout.depth, max_voxels):
            for surface in surfaces if chunk.listed_count else ():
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
