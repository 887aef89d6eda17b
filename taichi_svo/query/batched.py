"""Queries for arrays of points and rays."""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.errors import InputError
from taichi_svo.query.hits import Hits
from taichi_svo.query.index import TreeIndex
from taichi_svo.query.kernels import traverse
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch

_BATCH = 1 << 18
_HIT_WIDTH = 7


class Queries:
    """A whole tree on one device."""

    def __init__(self, index: TreeIndex, device: Device) -> None:
        self._index, self.device, self._layout = index, device, index.layout
        self._tree = index.resident(device, index.layout.depth)
        self._scratch = Scratch(device)

    def contains(self, coords: Array) -> Array:
        if coords.dtype.kind == "f" and (coords % 1).any():
            raise InputError("Voxel coordinates must be whole. Use np.floor(tree.to_grid(points)).")
        found, scratch = np.empty(len(coords), bool), self._scratch
        for span in spans(len(coords), _BATCH):
            limited = np.clip(coords[span].astype(np.float64), -1, self._layout.grid.size)
            batch, count = scratch.upload("coords", limited.astype(np.int32)), len(limited)
            flags = scratch.ints("found", count)
            self.device.launch(
                traverse.find_voxels, self._tree.words, self._tree.depth, count, batch, flags
            )
            found[span] = self.device.download(flags, count, np.int32)
        return found

    def raycast(self, origins: Array, directions: Array, max_distance: float) -> Hits:
        """For (..., 3) origins in world coordinates, and directions of any length."""
        origins, directions = _paired(origins, directions)
        distances, rows = np.empty(len(origins)), np.empty((len(origins), _HIT_WIDTH), np.int64)
        for span in spans(len(origins), _BATCH):
            starts = self._layout.grid.to_grid(origins[span])
            distances[span], rows[span] = self._cast(starts, directions[span])
        distances *= self._layout.grid.voxel_size
        hit = np.isfinite(distances) & (distances <= max_distance)
        distances[~hit], rows[~hit, :3], rows[~hit, 3:] = np.inf, -1, 0
        colors = np.zeros((len(hit), 3), np.float32)
        colors[hit] = self._index.colors_at(rows[hit, 6]) if self._layout.payload else 1
        voxels, normals = rows[:, :3].astype(np.int32), rows[:, 3:6].astype(np.float32)
        return Hits(hit, distances, voxels, normals, colors)

    def _cast(self, starts: Array, directions: Array) -> tuple[Array, Array]:
        # The kernel works in float32, so bring far origins near the cube in float64 first.
        size, scratch, count = self._layout.grid.size, self._scratch, len(starts)
        skipped = np.maximum(np.einsum("ij,ij->i", size / 2 - starts, directions) - size, 0)
        starts = np.clip(starts + skipped[:, None] * directions, -2 * size, 3 * size)
        bases = np.floor(starts)
        offsets = np.minimum(starts - bases, 1 - 2.0**-24)
        rays = scratch.upload("rays", np.hstack([offsets, directions], dtype=np.float32))
        distances = scratch.get("distances", count, np.float32)
        hits = scratch.get("hits", _HIT_WIDTH * count, np.int64)
        uploaded = scratch.upload("bases", bases.astype(np.int32))
        self.device.launch(
            traverse.cast_rays,
            words=self._tree.words,
            before=self._tree.before,
            ranked=self._layout.payload,
            depth=self._tree.depth,
            count=count,
            bases=uploaded,
            rays=rays,
            distances=distances,
            hits=hits,
        )
        found = self.device.download(distances, count, np.float32)
        rows = self.device.download(hits, _HIT_WIDTH * count, np.int64).reshape(count, -1)
        return np.where(found == traverse.MISS, np.inf, found + skipped), rows


def _paired(origins: Array, directions: Array) -> tuple[Array, Array]:
    """(n, 3) origins, and as many unit directions."""
    try:
        starts, headings = (a.reshape(-1, 3) for a in np.broadcast_arrays(origins, directions))
    except ValueError:
        raise InputError("There must be as many origins as directions, or one.") from None
    longest = np.abs(headings.astype(np.float64)).max(axis=1, keepdims=True, initial=0)
    if not longest.all():
        raise InputError("A ray's direction is zero.")
    headings = headings / longest
    return starts, headings / np.linalg.norm(headings, axis=1, keepdims=True)
