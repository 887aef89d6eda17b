"""Random access to a field by *wide leaves*: a leaf with one more layer on its high sides.

Each cube between eight neighbouring centres then lies in one of them, that of its lowest corner.
"""

from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Cell, Grid
from taichi_svo.core.leaves import LEAF_HEIGHT, LEAF_VOXELS, BranchSink, Leaves, x_major
from taichi_svo.core.stream import Layout
from taichi_svo.storage.row_table import RowTable

LEAF_WIDTH = 1 << LEAF_HEIGHT
WIDE = LEAF_WIDTH + 1
LEAVES_AT_ONCE = 1 << 10
CUBE_CORNERS = morton.decode(np.arange(8))
_IN_LEAF = x_major(LEAF_HEIGHT)
OUTSIDE, INSIDE = 0, -1  # in place of a child


class WideLeaves:
    """A field whose values, in world units, are read by wide leaves."""

    grid: Grid

    def at(self, keys: Array) -> Array:
        """Return (n, 9, 9, 9) values, indexed [x, y, z]."""
        raise NotImplementedError

    def sample(self, points: Array) -> Array:
        """Interpolate trilinearly at (n, 3) world points."""
        in_grid, values = self.grid.to_grid(points), np.empty(len(points), np.float32)
        centred = np.clip(in_grid - 0.5, 0, self.grid.last_voxel)
        cubes = centred.astype(np.int64)
        keys, owners = np.unique(morton.encode(cubes >> LEAF_HEIGHT), return_inverse=True)
        order = np.argsort(owners)
        edges = np.searchsorted(owners[order], range(LEAVES_AT_ONCE, len(keys), LEAVES_AT_ONCE))
        groups = np.split(order, edges)
        for span, chosen in zip(spans(len(keys), LEAVES_AT_ONCE), groups, strict=False):
            x, y, z = (cubes[chosen, None] % LEAF_WIDTH + CUBE_CORNERS).T
            corners = self.at(keys[span])[owners[chosen] - span.start, x, y, z].T
            weights = 1 - np.abs((centred - cubes)[chosen, None] - CUBE_CORNERS)
            values[chosen] = (corners * weights.prod(axis=2)).sum(axis=1)
        return self._beyond(values, in_grid - 0.5 - centred)

    def _beyond(self, nearest: Array, gaps: Array) -> Array:
        """Correct the values of points that lie so many voxels beyond the outermost centres."""
        raise NotImplementedError


class DenseLeaves(WideLeaves):
    def __init__(self, distances: Array, grid: Grid) -> None:
        self._distances, self.grid = distances, grid

    def at(self, keys: Array) -> Array:
        voxels = LEAF_WIDTH * morton.decode(keys)[:, None] + np.arange(WIDE)[:, None]
        x, y, z = np.minimum(voxels, self.grid.last_voxel).transpose(2, 0, 1)
        values: Array = self._distances[x[..., None, None], y[:, None, :, None], z[:, None, None]]
        return values

    def _beyond(self, nearest: Array, gaps: Array) -> Array:
        """Return a lower bound for points beyond the grid, as the device's look-up does."""
        gap = np.linalg.norm(gaps, axis=1).astype(np.float32) * self.grid.voxel_size
        return np.where(gap > 0, np.hypot(nearest, gap), nearest)


class BandLeaves(WideLeaves, BranchSink):
    """Wide leaves made from a band's chunks. Beyond the band, values are plus or minus `limit`."""

    def __init__(self, layout: Layout, budget: Budget) -> None:
        super().__init__()
        assert layout.band is not None
        self.grid, self.limit = layout.grid, layout.band.width * layout.grid.voxel_size
        self._values = RowTable(LEAF_VOXELS, np.float32, budget, budget.total // 4)
        self._found = [Leaves.of(Chunk.of_voxels(Cell(0), np.empty(0, np.int64)))]

    def finish(self) -> None:
        super().finish()
        self.leaf_keys, self.solid_keys, self.solid_heights = (
            np.concatenate([getattr(leaves, name) for leaves in self._found])
            for name in ("keys", "solid_keys", "solid_heights")
        )

    @cached_property
    def keys(self) -> Array:
        """The ascending keys of the wide leaves that a surface may cross."""
        coords = morton.decode(self.leaf_keys)
        lower = (coords - corner for corner in CUBE_CORNERS)
        return reduce(np.union1d, (morton.encode(c[(c >= 0).all(axis=1)]) for c in lower))

    def at(self, keys: Array) -> Array:
        wide, coords = np.empty((len(keys), WIDE, WIDE, WIDE), np.float32), morton.decode(keys)
        for step in product((0, 1), repeat=3):
            x, y, z = (slice(LEAF_WIDTH, None) if up else slice(LEAF_WIDTH) for up in step)
            across, high, deep = (1 if up else LEAF_WIDTH for up in step)
            wide[:, x, y, z] = self._leaves(morton.encode(coords + step))[:, :across, :high, :deep]
        return wide

    def are_solid(self, keys: Array) -> Array:
        """Flag the leaves that lie in a solid span."""
        ends = np.append(self.solid_keys + (1 << (3 * self.solid_heights.astype(np.int64))), 0)
        return np.asarray(keys < ends[np.searchsorted(self.solid_keys, keys, side="right") - 1])

    def _add_branch(self, branch: Chunk) -> None:
        self._found.append(leaves := Leaves.of(branch))
        dense = leaves.dense(branch.channels[DISTANCE], np.inf).take(_IN_LEAF, axis=1)
        self._values.append(np.clip(dense, -self.limit, self.limit))
        leaves.masks = leaves.masks[:0].copy()

    def _beyond(self, nearest: Array, gaps: Array) -> Array:
        return np.where((np.abs(gaps) > 0.5).any(axis=1), np.float32(self.limit), nearest)

    def _leaves(self, keys: Array) -> Array:
        plain = np.where(self.are_solid(keys), -self.limit, self.limit).astype(np.float32)
        leaves = plain[:, None].repeat(LEAF_VOXELS, axis=1)
        rows = np.searchsorted(self.leaf_keys, keys)
        is_stored = rows < np.searchsorted(self.leaf_keys, keys, side="right")
        if is_stored.any():
            leaves[is_stored] = self._values.take(rows[is_stored])
        return leaves.reshape(-1, *[LEAF_WIDTH] * 3)


class LeafTree(NamedTuple):
    """A tree of wide leaves. Its ``nodes``, root first, have eight children by Morton octant.

    A child is the index of a node, or on the last level 1 plus that of a wide leaf in ``values``.
    """

    levels: int
    nodes: Array
    values: Array

    @classmethod
    def of(cls, leaves: BandLeaves, budget: Budget) -> "LeafTree":
        budget.require("The distance field on the device", 4 * WIDE**3 * len(leaves.keys))
        values = np.zeros((max(1, len(leaves.keys)), *[WIDE] * 3), np.float32)
        for span in spans(len(leaves.keys), LEAVES_AT_ONCE):
            values[span] = leaves.at(leaves.keys[span])
        levels = max(1, leaves.grid.depth - LEAF_HEIGHT)
        return cls(levels, _nodes(leaves, levels), values.reshape(-1))


def _nodes(leaves: BandLeaves, levels: int) -> Array:
    """Return the nodes from the root down, opening each cell with a leaf or a smaller solid."""
    rows: list[Array] = []
    keys, count = np.zeros(1, np.int64), 1
    for height in range(levels - 1, -1, -1):
        children = (8 * keys[:, None] + np.arange(8)).reshape(-1)
        firsts = children << (3 * height)
        is_solid = leaves.are_solid(firsts)
        smaller = leaves.solid_keys[leaves.solid_heights < height]
        is_opened = np.isin(children, np.concatenate([leaves.keys, smaller]) >> (3 * height))
        numbers = np.cumsum(is_opened) + (count - 1 if height else 0)
        rows.append(np.where(is_opened, numbers, np.where(is_solid, INSIDE, OUTSIDE)))
        keys, count = children[is_opened], count + int(is_opened.sum())
    return np.concatenate(rows).astype(np.int32)
