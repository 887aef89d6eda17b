"""The triangles that a field was measured from, which guide its smooth mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import LATTICE_BITS, Cell
from taichi_svo.core.leaves import BRANCH_HEIGHT
from taichi_svo.meshing.kernels import sharpen
from taichi_svo.meshing.kernels.contour import Contour
from taichi_svo.proximity.triangle_tree import tree_of
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.binning import partitioner_for
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.textures import Atlas


@dataclass(frozen=True)
class Originals:
    settings: VoxelizeSettings
    cells: Sequence[BinnedCell]
    with_colors: bool


class Sharpener:
    """It must be given the branches in Morton order."""

    def __init__(self, device: Device, originals: Originals, budget: Budget) -> None:
        self._scratch, self._settings = Scratch(device), originals.settings
        self._partitioner = partitioner_for(device, self._settings, budget)
        self._atlas = Atlas(device, self._settings.textures)
        self._with_colors = originals.with_colors
        self._branches = self._branches_of(originals.cells)
        self._next = next(self._branches, None)
        self._guide: sharpen.Guide | None = None

    def sharpen(self, branch: Cell, found: Contour, count: int) -> Array | None:
        """Move a branch's vertices, and return their colours if the model has any."""
        scratch, settings, self._guide = self._scratch, self._settings, None
        while self._next and self._next.cell.first_key < branch.first_key:
            self._next = next(self._branches, None)
        if not self._next or self._next.cell.first_key != branch.first_key:
            return np.ones((count, 3), np.float32) if self._with_colors else None
        shift = LATTICE_BITS - settings.layout.depth
        records = np.concatenate(list(self._next.triangles.segments()))
        origin = [(2 * low + 1) << (shift - 1) for low in found.tile.corner]
        tree, order = tree_of(scratch, records, origin, 1)
        self._guide = sharpen.Guide(tree, 2.0**shift)
        scratch.device.launch(sharpen.sharpen_vertices, found, self._guide, count)
        if not self._with_colors:
            return None
        scratch.device.launch(
            sharpen.color_vertices,
            contour=found,
            guide=self._guide,
            count=count,
            records=scratch.upload("records", records),
            width=records.shape[1],
            order=scratch.upload("places", order.astype(np.int32)),
            atlas=self._atlas.words,
            are_linear=settings.has_linear_colors,
            colors=(colors := scratch.get("colors", 3 * count, np.float32)),
        )
        return scratch.device.download(colors, 3 * count, np.float32).reshape(-1, 3)

    def turn_diagonals(self, found: Contour, quads: int, faces: I32s) -> None:
        if self._guide:
            self._scratch.device.launch(sharpen.turn_diagonals, found, self._guide, quads, faces)

    def _branches_of(self, cells: Sequence[BinnedCell]) -> Iterator[BinnedCell]:
        for binned in (binned for binned in cells if binned.triangles.count):
            if (levels := binned.cell.height - BRANCH_HEIGHT) > 0:
                spool = self._partitioner.nested_spool()
                yield from self._branches_of(self._partitioner.split(binned, spool, levels))
            else:
                yield binned
