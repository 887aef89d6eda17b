"""Bring the distances around each branch of a field into a `kernels.tile.Tile`."""

from collections.abc import Iterator
from itertools import product
from typing import Protocol

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell, Grid, cells_at
from taichi_svo.core.leaves import BRANCH_HEIGHT, x_major
from taichi_svo.kernels.entries import Entries
from taichi_svo.meshing.kernels import tile as kernels
from taichi_svo.meshing.kernels.tile import BRICKS, HALO, WIDTH, Tile
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.storage.stored_voxels import StoredVoxels

_MOST_SHARED = 8 << 20  # in bytes
_BRANCH_BRICKS = 1 << (BRANCH_HEIGHT - BRICK_HEIGHT)


class Tiles(Protocol):
    grid: Grid

    def branches(self) -> list[Cell]:
        """Return, in Morton order, the branches whose cubes the surface may pass through."""

    def load(self, scratch: Scratch, branch: Cell, tile: Tile) -> None:
        """Fill in a tile's kinds and values."""


class BandTiles:
    def __init__(self, band: StoredVoxels) -> None:
        self.grid, self._band = band.grid, band
        self._gathered: tuple[Cell, tuple[Entries, I32s, I32s] | None] | None = None

    def branches(self) -> list[Cell]:
        places = {place for stored in self._band.stored for place in self._reached(stored.load())}
        return cells_at(BRANCH_HEIGHT, np.reshape(list(places), (-1, 3)))

    def load(self, scratch: Scratch, branch: Cell, tile: Tile) -> None:
        """The kernel picks what lies in the tile, so eight branches can share what is gathered."""
        scratch.device.fill(tile.kinds, BRICKS**3, kernels.EMPTY)
        parent = Cell(BRANCH_HEIGHT + 1, branch.key >> 3)
        is_small = sum(stored.size for stored in self._band.overlapping(parent)) <= _MOST_SHARED
        cell = parent if is_small else branch
        if self._gathered is None or self._gathered[0] != cell:
            self._gathered = None  # This frees it before the next is made.
            self._gathered = cell, self._around(scratch, cell)
        if found := self._gathered[1]:
            scratch.device.launch(kernels.load_entries, tile, *found, 1 / self.grid.voxel_size)

    def _around(self, scratch: Scratch, cell: Cell) -> tuple[Entries, I32s, I32s] | None:
        """Return the entries within `HALO` of a cell, their first rows, and the distances."""
        parts, rows = [], 0
        for chunk in map(StoredChunk.load, self._band.around(cell, HALO)):
            near = np.flatnonzero(self._band.is_near(chunk, cell, HALO))
            if len(near):
                before = chunk.rows_before()
                first, stop = before[near[0]], before[near[-1] + 1]
                entries = chunk.keys[near], chunk.masks[near], chunk.spans[near]
                values = chunk.channels[DISTANCE][first:stop].view(np.int32)
                parts.append((*entries, (before[near] + (rows - first)).astype(np.int32), values))
                rows += len(values)
        if not parts:
            return None
        keys, masks, spans, starts, distances = map(np.concatenate, zip(*parts, strict=True))
        joined = Entries.of(Chunk(cell, keys, masks, 0, {}, spans), scratch, "band")
        return joined, scratch.upload("rows", starts), scratch.upload("distances", distances)

    def _reached(self, chunk: Chunk) -> Iterator[tuple[int, ...]]:
        """Yield the places of the branches that have a chunk's voxels as corners of their cubes."""
        if chunk.cell.height > BRANCH_HEIGHT:
            low, high = min(chunk.cell.corner), np.add(chunk.cell.corner, 1 << chunk.cell.height)
            is_solid = chunk.voxel_count == 8**chunk.cell.height
            if not is_solid or low == 0 or (high >= self.grid.shape).any():
                for child in chunk.children():
                    yield from self._reached(child)
            return
        corner, local = chunk.cell.corner, chunk.keys & (_BRANCH_BRICKS**3 - 1)
        for step in product((0, 1), repeat=3):
            along = sum(morton.AXIS_BITS << axis for axis in range(3) if step[axis])
            place = tuple((corner[axis] >> BRANCH_HEIGHT) - step[axis] for axis in range(3))
            if min(place) >= 0 and not (local & along).all():
                yield place


class DenseTiles:
    def __init__(self, distances: Array, grid: Grid) -> None:
        self.grid, self._distances = grid, distances

    def branches(self) -> list[Cell]:
        places = np.indices([(last >> BRANCH_HEIGHT) + 1 for last in self.grid.last_voxel])
        return cells_at(BRANCH_HEIGHT, places.reshape(3, -1).T)

    def load(self, scratch: Scratch, branch: Cell, tile: Tile) -> None:
        values = np.full((WIDTH,) * 3, kernels.FAR, np.float32)
        part = self._distances[tuple(slice(max(low, 0), low + WIDTH) for low in tile.corner)]
        first = np.maximum(np.negative(tile.corner), 0)
        values[tuple(map(slice, first, first + part.shape))] = part / self.grid.voxel_size
        bricks = values.reshape([BRICKS, 4] * 3).transpose(0, 2, 4, 1, 3, 5).reshape(-1, 64)
        in_order = bricks.take(np.argsort(x_major(BRICK_HEIGHT)), axis=1).reshape(-1)
        scratch.device.copy(in_order, tile.values, len(in_order))
        scratch.device.fill(tile.kinds, BRICKS**3, kernels.LISTED)
