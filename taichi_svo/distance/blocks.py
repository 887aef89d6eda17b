"""Random access to a sparse field, by *blocks*: a leaf with one more layer on its high sides.

Each cube between eight neighbouring centres then lies in one block, that of its lowest corner.
"""

from functools import cached_property, reduce
from itertools import chain, product

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Cell
from taichi_svo.core.leaves import LEAF_HEIGHT, LEAF_VOXELS, Leaves, Regions, x_major
from taichi_svo.core.stream import VoxelSource
from taichi_svo.storage.row_table import RowTable

LEAF_WIDTH = 1 << LEAF_HEIGHT
BLOCK_WIDTH = LEAF_WIDTH + 1
BLOCKS_AT_ONCE = 1 << 10
CUBE_CORNERS = morton.decode(np.arange(8))
_IN_LEAF = x_major(LEAF_HEIGHT)


class Blocks:
    """Values are in world units, and beyond the band are plus or minus its width, the `limit`."""

    def __init__(self, source: VoxelSource, budget: Budget) -> None:
        assert source.layout.band is not None
        self.grid = source.layout.grid
        self.limit = source.layout.band.width * source.layout.grid.voxel_size
        self._values = RowTable(LEAF_VOXELS, np.float32, budget, budget.total // 4)
        regions, found = Regions(), [Leaves.of(Chunk.of_voxels(Cell(0), np.empty(0, np.int64)))]
        complete = (
            r for chunk in source.chunks(budget.chunk_voxels(False)) for r in regions.add(chunk)
        )
        for region in chain(complete, regions.finish()):
            found.append(leaves := Leaves.of(region))
            dense = leaves.dense(region.channels[DISTANCE], np.inf).take(_IN_LEAF, axis=1)
            self._values.append(np.clip(dense, -self.limit, self.limit))
            leaves.masks = leaves.masks[:0].copy()
        self.leaf_keys, self.solid_keys, self.solid_heights = (
            np.concatenate([getattr(leaves, name) for leaves in found])
            for name in ("keys", "solid_keys", "solid_heights")
        )

    @cached_property
    def keys(self) -> Array:
        """Those of the blocks that reach into the band, ascending."""
        coords = morton.decode(self.leaf_keys)
        lower = (coords - corner for corner in CUBE_CORNERS)
        return reduce(np.union1d, (morton.encode(c[(c >= 0).all(axis=1)]) for c in lower))

    def at(self, keys: Array) -> Array:
        """(n, 9, 9, 9), indexed [x, y, z]."""
        blocks, coords = np.empty((len(keys), *[BLOCK_WIDTH] * 3), np.float32), morton.decode(keys)
        for step in product((0, 1), repeat=3):
            leaves = self._leaves(morton.encode(coords + step))
            target = (slice(LEAF_WIDTH, None) if up else slice(LEAF_WIDTH) for up in step)
            blocks[(slice(None), *target)] = leaves[
                (slice(None), *(slice(1 if up else None) for up in step))
            ]
        return blocks

    def sample(self, points: Array) -> Array:
        """At (n, 3) world points, trilinearly."""
        in_grid, values = self.grid.to_grid(points), np.empty(len(points), np.float32)
        centred = np.clip(in_grid - 0.5, 0, self.grid.last_voxel)
        cubes = centred.astype(np.int64)
        keys, owners = np.unique(morton.encode(cubes >> LEAF_HEIGHT), return_inverse=True)
        order = np.argsort(owners)
        edges = np.searchsorted(owners[order], range(BLOCKS_AT_ONCE, len(keys), BLOCKS_AT_ONCE))
        for span, chosen in zip(
            spans(len(keys), BLOCKS_AT_ONCE), np.split(order, edges), strict=False
        ):
            x, y, z = (cubes[chosen, None] % LEAF_WIDTH + CUBE_CORNERS).T
            corners = self.at(keys[span])[owners[chosen] - span.start, x, y, z].T
            weights = 1 - np.abs((centred - cubes)[chosen, None] - CUBE_CORNERS)
            values[chosen] = (corners * weights.prod(axis=2)).sum(axis=1)
        values[((in_grid < 0) | (in_grid > self.grid.shape)).any(axis=1)] = self.limit
        return values

    def _leaves(self, keys: Array) -> Array:
        solid = np.searchsorted(self.solid_keys, keys, side="right") - 1
        ends = np.append(self.solid_keys + (1 << (3 * self.solid_heights.astype(np.int64))), 0)
        plain = np.where(keys < ends[solid], -self.limit, self.limit).astype(np.float32)
        leaves = plain[:, None].repeat(LEAF_VOXELS, axis=1)
        rows = np.searchsorted(self.leaf_keys, keys)
        is_stored = rows < np.searchsorted(self.leaf_keys, keys, side="right")
        if is_stored.any():
            leaves[is_stored] = self._values.take(rows[is_stored])
        return leaves.reshape(-1, *[LEAF_WIDTH] * 3)
