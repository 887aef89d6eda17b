"""Queries for arrays of points and rays."""

from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Grid
from taichi_svo.core.mesh import unit_vectors
from taichi_svo.core.threads import prefetched
from taichi_svo.query.hits import Hits
from taichi_svo.query.index import TreeIndex
from taichi_svo.query.kernels import traverse
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch

_IN_CACHE = 1 << 13  # So many rays fit in the processor's cache.
_BATCH = 1 << 18


class GridRays(NamedTuple):
    """Rays measured in voxels. The vectors are (3, n), as NumPy is far faster along long rows."""

    bases: Array  # int32: the voxel in which each starts
    offsets: Array  # float32: from that voxel's corner
    directions: Array  # float32, of length 1
    skipped: Array  # (n,) float64: how far each start was moved along its ray, toward the grid


def paired(origins: Array, directions: Array) -> tuple[Array, Array]:
    """Broadcast origins and directions against each other, and return both as (n, 3)."""
    try:
        starts, headings = (a.reshape(-1, 3) for a in np.broadcast_arrays(origins, directions))
    except ValueError:
        raise InputError("There must be as many origins as directions, or one.") from None
    return starts, headings


def in_grid(grid: Grid, origins: Array, directions: Array) -> GridRays:
    """Convert (n, 3) world origins, and directions of any length, into rays in the grid."""
    shape, corner = (3, len(origins)), np.reshape(grid.origin, (3, 1))
    to_grid = np.linalg.inv(grid.steps).T
    rays = GridRays(
        bases=np.empty(shape, np.int32),
        offsets=np.empty(shape, np.float32),
        directions=np.empty(shape, np.float32),
        skipped=np.empty(len(origins)),
    )
    for span in spans(len(origins), _IN_CACHE):
        headings = _unit(np.array(directions[span].T, np.float64, order="C"))
        starts = np.array(origins[span].T, np.float64, order="C") - corner
        if grid.is_cubic:
            starts /= grid.voxel_size
        else:
            starts, headings = to_grid @ starts, _unit(to_grid @ headings)
        to_centre = ((grid.size / 2 - starts) * headings).sum(axis=0)
        skipped = np.maximum(to_centre - grid.size, 0)
        starts += skipped * headings
        np.clip(starts, -2 * grid.size, 3 * grid.size, out=starts)
        bases = np.floor(starts)
        rays.bases[:, span], rays.directions[:, span], rays.skipped[span] = bases, headings, skipped
        rays.offsets[:, span] = np.minimum(starts - bases, 1 - 2.0**-24)
    return rays


def _unit(vectors: Array) -> Array:
    longest = np.abs(vectors).max(axis=0)  # Dividing by it first keeps the squares in range.
    if not longest.all():
        raise InputError("A ray's direction is zero.")
    vectors /= longest
    vectors /= np.sqrt((vectors * vectors).sum(axis=0))
    return vectors


class Queries:
    """The queries of a whole tree that is held on one device."""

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
        """Return the hits of rays with (..., 3) world origins, and directions of any length."""
        origins, directions = paired(origins, directions)
        grid, count = self._layout.grid, len(origins)
        distances, ranks = np.empty(count), np.empty(count * self._layout.payload, np.int64)
        voxels, normals = np.empty((count, 3), np.int32), np.empty((count, 3), np.float32)
        batches = (
            (span, in_grid(grid, origins[span], directions[span])) for span in spans(count, _BATCH)
        )
        for span, rays in prefetched(batches):
            found = self._cast(rays, voxels[span], normals[span], ranks[span])
            unit = (
                grid.voxel_size
                if grid.is_cubic
                else np.linalg.norm(rays.directions.T @ grid.steps, axis=1)
            )
            distances[span] = (found + rays.skipped) * unit
        if not grid.is_cubic:
            normals = unit_vectors(normals @ np.linalg.inv(grid.steps).T)
        hit = np.isfinite(distances)
        if (too_far := hit & ~(distances <= max_distance)).any():
            hit[too_far] = False
            distances[too_far] = np.inf
            voxels[too_far] = -1
            normals[too_far] = 0
        colors = np.repeat(hit, 3).astype(np.float32).reshape(-1, 3)
        if self._layout.payload:
            colors[hit] = self._index.payloads_at(ranks[hit])[:, :3]
        return Hits(hit, distances, voxels, normals, colors)

    def _cast(self, rays: GridRays, voxels: Array, normals: Array, ranks: Array) -> Array:
        """Fill in the three arrays, and return the distances in voxels."""
        scratch, distances = self._scratch, np.empty(len(voxels), np.float32)
        on_host: dict[str, Array] = {
            "distances": distances,
            "voxels": voxels.reshape(-1),
            "normals": normals.reshape(-1),
            "ranks": ranks if len(ranks) else np.zeros(1, np.int64),
        }
        results = {name: scratch.stand_in(name, array) for name, array in on_host.items()}
        self.device.launch(
            traverse.cast_rays,
            tree=self._tree,
            count=len(distances),
            bases=scratch.upload("bases", rays.bases),
            offsets=scratch.upload("offsets", rays.offsets),
            directions=scratch.upload("directions", rays.directions),
            **results,
        )
        for name, array in on_host.items():
            self.device.copy(results[name], array, len(array))
        return np.where(distances == traverse.MISS, np.inf, distances)
