"""Run the steps that lead from a mesh to its patches."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arguments import Progress
from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import warn
from taichi_svo.core.grid import Grid
from taichi_svo.core.mesh import Mesh
from taichi_svo.storage.bins import Bin, Bins, Groups
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.lattice import Frame
from taichi_svo.voxelize.mending.bodies import Bodies
from taichi_svo.voxelize.mending.membrane import spanning
from taichi_svo.voxelize.mending.sides import FaceHashes, Sides

_CACHED_TRIANGLES = 1 << 14
_PASSES = 4  # over the mesh


def patches_for(
    mesh: Mesh, frame: Frame, grid: Grid, budget: Budget, progress: Progress
) -> Iterator[Array]:
    """Yield the triangles of a mesh's patches, as (n, 3, 3) lattice points."""
    count, seen = mesh.triangle_count, 0

    def faces() -> Iterator[tuple[slice, Array]]:
        nonlocal seen
        first = 0
        for batch in mesh.batches(min(budget.batch_triangles, _CACHED_TRIANGLES), False):
            yield slice(first, first + len(batch)), frame.snapped(np.asfortranarray(batch.corners))
            first, seen = first + len(batch), seen + len(batch)
            progress("mend", seen / (_PASSES * count))

    sides = Sides(faces, count, budget)
    bodies, edges = Bodies(faces, sides, budget), Groups(int(sides.is_irregular.sum()), 8, budget)
    for span, corners in faces():
        weights, is_open = bodies.weights(span)
        yield _copies(corners, weights - 1)
        may_be_open = sides.is_irregular.reshape(-1, 3)[span] & (is_open & (weights != 0))[:, None]
        edges.add(_edge_rows(corners, weights, may_be_open))
    del sides, bodies
    rim = _open_edges(edges, budget)
    if rim.count:
        warn(
            f"{mesh.name}: the mesh has {rim.count:,} open edges, so the fill had to guess where "
            "its inside ends."
        )
        yield from spanning(rim, grid)


def _copies(shapes: Array, counts: Array) -> Array:
    """Repeat each triangle or edge ``counts`` times, reversing it if its count is negative."""
    chosen = np.arange(len(counts)).repeat(np.abs(counts))
    copies, is_reversed = np.ascontiguousarray(shapes[chosen]), counts[chosen] < 0
    return np.where(is_reversed[:, None, None], copies[:, ::-1], copies)


def _edge_rows(corners: Array, weights: Array, chosen: Array) -> Array:
    """Return a row for each chosen edge: its hash, its net forward count, and its forward ends."""
    touched = chosen.any(axis=1)
    corners, weights, hashes = corners[touched], weights[touched], FaceHashes(corners[touched])
    faces, starts = np.nonzero(chosen[touched])
    directions = 2 * hashes.is_forward[faces, starts] - 1
    corner_pairs = np.stack([starts, (starts + 1) % 3], axis=1)
    ends = _copies(corners[faces[:, None], corner_pairs], directions)
    keys = hashes.edges[faces, starts].view(np.int64)
    return np.column_stack([keys, weights[faces] * directions, ends.reshape(-1, 6).view(np.int64)])


def _open_edges(edges: Groups, budget: Budget) -> Bin:
    """Return a row of a start and an end for each edge that nothing cancels."""
    rim = Bins(Spool(budget), 1, 6, np.float64)
    for rows in edges.in_runs():
        starts = run_starts(rows[:, 0])
        ends = rows[starts, 2:].view(np.float64).reshape(-1, 2, 3)
        left = _copies(ends, np.add.reduceat(rows[:, 1], starts)).reshape(-1, 6)
        rim.add_sorted(left, np.array([len(left)]))
    return rim[0]
