"""Put a model on the device, or as much of it as fits."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget, format_size
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.leaves import LEAF_HEIGHT
from taichi_svo.core.stream import Band, VoxelSource, listed_chunks
from taichi_svo.distance.transform import distances_of, field_bytes
from taichi_svo.distance.wide_leaves import CUBE_CORNERS, BandLeaves, LeafTree
from taichi_svo.formats.voxels.arrays import ListedVoxels
from taichi_svo.pipeline.sources import at_depth
from taichi_svo.query.index import TreeIndex
from taichi_svo.rendering.camera import Outline, Shot
from taichi_svo.rendering.kernels.draw_field import HALF_DIAGONAL
from taichi_svo.rendering.scenes import FieldScene, TreeScene
from taichi_svo.runtime.device import Device

_OUTLINE_CELLS = 1 << 16
_COARSE_DEPTH = 7  # the depth of the dense field for long steps toward a sparse one
_BLOCKY_PIXELS = 2


@dataclass
class Stage:
    scene: TreeScene | FieldScene
    outline: Outline
    _has_warned: bool = False

    @property
    def depends_on_view(self) -> bool:
        return isinstance(self.scene, TreeScene) and self.scene.depends_on_view

    def focus(self, shot: Shot, size: tuple[int, int], hasty: bool = False) -> None:
        """Load what a new camera needs. Call it before the scene is exposed."""
        if isinstance(self.scene, TreeScene):
            pixels = self.scene.focus(shot.view(0), size, hasty)
            if pixels > _BLOCKY_PIXELS and not hasty and not self._has_warned:
                self._has_warned = True
                warn(
                    f"Details under {pixels:.0f} pixels are drawn as blocks, to keep to the memory "
                    "limit. A higher one shows more."
                )


def stage_tree(device: Device, index: TreeIndex, budget: Budget, depth: int) -> Stage:
    coords, outline_depth = index.outline(_OUTLINE_CELLS, depth)
    outline = _outline(coords, depth - outline_depth, 0)
    scene = TreeScene(device, index, depth, _room(device, budget))
    return Stage(scene, Outline(outline.centres @ scene.from_grid.T, outline.radius))


def stage_field(
    device: Device,
    source: VoxelSource,
    budget: Budget,
    depth: int,
    offset: float,
    frustums: bool,
    known: Array | None = None,
) -> Stage:
    """Stage the distance field of some voxels. ``known`` is that field, if it is at hand."""

    def margin(level: int) -> int:
        """Return the voxels to add on each side, so that a grown surface lies in the field."""
        return math.ceil(max(offset, 0) / source.layout.grid.cube.side * (1 << level))

    def size(level: int) -> int:
        return field_bytes([(1 << level) + 2 * margin(level)] * 3)

    is_cube = known is not None and known.shape == (source.layout.grid.size,) * 3
    if known is None or not is_cube or depth < source.layout.depth or offset > 0:
        depth = _finest_that_fits(device, budget, depth, size)
        source = at_depth(source, depth, channels=())
        known = distances_of(device, source, budget, margin(depth))
    scene = FieldScene(device, source.layout.grid, known, offset, frustums)
    growth = max(offset, 0) / source.layout.grid.voxel_size
    return Stage(scene, _outline(*_coarse_cells(source, budget), growth))


def stage_sparse_field(
    device: Device, leaves: BandLeaves, band: Band, budget: Budget, offset: float, frustums: bool
) -> Stage:
    grid = leaves.grid
    if not len(leaves.leaf_keys):
        raise InputError("The field has no voxels to show.")
    depth = max(1, min(grid.depth - LEAF_HEIGHT, _COARSE_DEPTH))
    height = grid.depth - depth
    # In a very small grid a leaf spans several coarse cells, hence all its corners.
    corners = (morton.decode(leaves.leaf_keys)[:, None] << LEAF_HEIGHT) + 7 * CUBE_CORNERS
    cells = morton.decode(np.unique(morton.encode(np.minimum(corners, grid.size - 1) >> height)))
    coarse = distances_of(
        device, ListedVoxels("The field", cells, {}, grid.coarsened(depth)), budget
    )
    # An unsigned field has no inside, so its surface is drawn just thick enough to be whole.
    offset = offset or (
        0 if band.is_signed else min(HALF_DIAGONAL, band.width / 2) * grid.voxel_size
    )
    sparse = LeafTree.of(leaves, budget), band.width
    return Stage(
        FieldScene(device, grid, coarse, offset, frustums, sparse), _outline(cells, height, 0)
    )


def _room(device: Device, budget: Budget) -> int:
    return min(budget.total // 2, 4 * device.max_length(np.int32))


def _finest_that_fits(
    device: Device, budget: Budget, depth: int, size: Callable[[int], int]
) -> int:
    room = _room(device, budget)
    level = next((level for level in range(depth, 0, -1) if size(level) <= room), 1)
    if level < depth:
        warn(
            f"Showing level {level} (a grid of {1 << level}), because level {depth} needs "
            f"{format_size(size(depth))} and {format_size(room)} is available. "
            "A higher memory limit shows more."
        )
    return level


def _coarse_cells(source: VoxelSource, budget: Budget) -> tuple[Array, int]:
    """Return the coordinates and the height of the same cells that `TreeIndex.outline` finds."""
    keys, height = np.empty(0, np.int64), 0
    for chunk in listed_chunks(source, budget.chunk_voxels(payload=True)):
        keys = np.concatenate([keys, chunk.voxel_keys() >> (3 * height)])
        while len(keys := keys[run_starts(keys)]) > _OUTLINE_CELLS:
            keys, height = keys >> 3, height + 1
    return morton.decode(keys), height


def _outline(coords: Array, height: int, growth: float) -> Outline:
    if not len(coords):
        raise InputError("The tree has no voxels to show.")
    return Outline((coords + 0.5) * (1 << height), 0.5 * (1 << height) + growth)
