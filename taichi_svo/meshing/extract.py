"""Run the kernels on one branch after another, and number their vertices throughout."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from taichi_svo.core.arrays import Array, moved_in_place
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import notice
from taichi_svo.core.grid import Cell
from taichi_svo.core.leaves import BRANCH_HEIGHT
from taichi_svo.formats.mesh_files import MeshPiece
from taichi_svo.meshing.cube_cases import loop_table
from taichi_svo.meshing.guide import Originals, Sharpener
from taichi_svo.meshing.kernels import contour, sharpen, tile
from taichi_svo.meshing.kernels.contour import IS_THIN, LOOP_SHIFT, Contour
from taichi_svo.meshing.kernels.tile import BRICKS, HALO, Tile
from taichi_svo.meshing.tiles import Tiles
from taichi_svo.proximity.kernels import tree
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.spool import Spool, Stored

KERNEL_MODULES = [module.__name__ for module in (tile, contour, tree, sharpen)]

_LAST = (1 << BRANCH_HEIGHT) - 1
_BORDER_ROW = np.dtype([("name", np.int64), ("number", np.int64), ("position", np.float64, 3)])


class Extractor:
    def __init__(
        self, device: Device, tiles: Tiles, originals: Originals | None, budget: Budget
    ) -> None:
        self._scratch, self._tiles, self._budget = Scratch(device), tiles, budget
        self._originals, self._table = originals, device.upload(loop_table())
        steps = np.array(list(product(range(-3, 4), repeat=3)), np.int32)
        lengths = (steps**2).sum(axis=1)
        self._steps = device.upload(steps[np.argsort(lengths, kind="stable")[1:]]), len(steps) - 1
        self._vertices = self._thin = 0

    def pieces(
        self, offset: float, wall: float | None, keeps_thin: bool = True
    ) -> Iterator[MeshPiece]:
        """Yield the surface at a world distance, and then the inner side of a ``wall`` under it."""
        level = offset / self._tiles.grid.voxel_size
        yield from self._surface(level, keeps_thin and 0 <= level < tile.THICK, is_inner=False)
        if wall is not None:
            yield from self._surface(
                level - wall / self._tiles.grid.voxel_size, False, is_inner=True
            )
        if self._thin:
            notice(
                f"{100 * self._thin / self._vertices:.2g}% of the surface is thinner than a voxel, "
                "and was made about a voxel thick. A finer grid keeps more of its shape."
            )

    def _surface(self, level: float, keeps_thin: bool, is_inner: bool) -> Iterator[MeshPiece]:
        scratch, device, bricks = self._scratch, self._scratch.device, BRICKS**3
        sharpener = self._originals and Sharpener(device, self._originals, self._budget)
        borders, starts = _Borders(self._budget), scratch.ints("starts", 2 * bricks + 1)
        for branch in self._tiles.branches():
            found = self._classified(branch, level, keeps_thin)
            device.launch(contour.find_vertices, found, starts, False)
            count, total = scratch.scan(starts, 2 * bricks, probe=bricks)
            if not count:
                continue
            found.positions = scratch.get("positions", 3 * count, np.float32)
            found.tags, quads = scratch.ints("tags", count), total - count
            device.launch(contour.find_vertices, found, starts, True)
            colors = sharpener.sharpen(branch, found, count) if sharpener else None
            tags = device.view(found.tags, count, np.int32)
            piece = self._numbered(branch, found, tags, borders)
            piece.faces = np.empty((2 * quads, 3), np.int32)
            faces = scratch.stand_in("faces", on_host := piece.faces.reshape(-1))
            device.launch(contour.find_quads, found, starts, is_inner, faces)
            if sharpener:
                sharpener.turn_diagonals(found, quads, faces)
            device.copy(faces, on_host, 6 * quads)
            piece.colors = colors
            yield piece

    def _classified(self, branch: Cell, level: float, keeps_thin: bool) -> Contour:
        scratch, bricks = self._scratch, BRICKS**3
        loaded = Tile(
            kinds=scratch.ints("kinds", bricks),
            values=scratch.get("values", 64 * bricks, np.float32),
            inside=scratch.get("inside", bricks, np.uint64),
            thin=scratch.get("thin", bricks, np.uint64),
            corner=tuple(low - HALO for low in branch.corner),
            last=self._tiles.grid.last_voxel,
            level=level,
            unused=0 if keeps_thin else HALO // 4 - 1,  # Only thin parts look beyond one brick.
        )
        self._tiles.load(scratch, branch, loaded)
        near = scratch.get("near", bricks, np.uint64)
        scratch.device.launch(tile.classify, loaded, keeps_thin, *self._steps, near)
        if keeps_thin:
            spare = scratch.get("spare", 2 * bricks, np.uint64)
            scratch.device.launch(tile.join_thin, loaded, near, spare)
        cubes = scratch.ints("cubes", 64 * bricks)
        return Contour(loaded, self._table, cubes, loaded.values, cubes)

    def _numbered(
        self, branch: Cell, found: Contour, tags: Array, borders: "_Borders"
    ) -> MeshPiece:
        """Return a branch's vertices. Those of its neighbours are put where they had them."""
        device, corner = self._scratch.device, np.add(found.tile.corner, 0.5)
        local = device.view(found.positions, 3 * len(tags), np.float32).reshape(-1, 3)
        positions = moved_in_place(local.astype(np.float64), corner)
        x, y, z = (tags.view(np.uint8)[axis::4] for axis in range(3))
        is_own = np.minimum(np.minimum(x, y), z) >= HALO
        numbers = np.cumsum(is_own, dtype=np.int32) + (self._vertices - 1)
        if len(foreign := np.flatnonzero(~is_own)):
            rows = borders.taken(branch, _names(found, tags[foreign]))
            numbers[foreign], positions[foreign] = rows["number"], rows["position"]
            local[foreign] = rows["position"] - corner
            if not device.is_cpu:  # On the CPU that was the kernels' own array.
                device.copy(local.reshape(-1), found.positions, local.size)
        shared = np.flatnonzero(is_own & (np.maximum(np.maximum(x, y), z) == HALO + _LAST))
        borders.put(branch, _names(found, tags[shared]), numbers[shared], positions[shared])
        self._vertices += len(tags) - len(foreign)
        self._thin += int(np.count_nonzero(tags & IS_THIN))
        return MeshPiece(positions, np.empty((0, 3), np.int32), None, numbers, is_own)


def _names(found: Contour, tags: Array) -> Array:
    """Name vertices by their loops and their cubes' places, modulo the width of two branches."""
    names = tags & (3 << LOOP_SHIFT)
    for axis, low in enumerate(found.tile.corner):
        names |= (((tags >> (8 * axis)) + low) & (2 * _LAST + 1)) << (8 * axis)
    return names


class _Borders:
    """The vertices in the last layers of the branches so far, which those above them share."""

    def __init__(self, budget: Budget) -> None:
        self._spool, self._rows = Spool(budget), dict[tuple[int, ...], Stored]()

    def put(self, branch: Cell, names: Array, numbers: Array, positions: Array) -> None:
        rows = np.empty(len(names), _BORDER_ROW)
        rows["name"], rows["number"], rows["position"] = names, numbers, positions
        self._rows[branch.corner] = Stored.put(self._spool, rows)

    def taken(self, branch: Cell, names: Array) -> Array:
        below = product(*((low, low - _LAST - 1) for low in branch.corner))
        stored = (self._rows[corner] for corner in below if corner in self._rows)
        rows = np.concatenate([part.load() for part in stored if len(part)])
        order = np.argsort(rows["name"])
        return rows[order[np.searchsorted(rows["name"][order], names)]]
