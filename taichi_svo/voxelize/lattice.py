"""Turn a mesh's triangles into rows on the lattice."""

import numpy as np

from taichi_svo import rows as column
from taichi_svo.arrays import Array
from taichi_svo.grid import LATTICE_STEPS, snap
from taichi_svo.mesh import NO_TEXTURE, Triangles, face_normals
from taichi_svo.voxelize.clip import keep_side
from taichi_svo.voxelize.job import Job

UNDER_THE_CUBE = -1


class Lattice:
    """Snaps triangles to a job's cube. ``origin`` is its corner in the mesh's own coordinates."""

    def __init__(self, job: Job, origin: Array, clip: bool) -> None:
        self._job, self._origin, self.clips = job, origin, clip
        self._side = job.layout.cube.side

    def points(self, batch: Triangles) -> Array:
        """(n, 3, 3) float64 lattice points, which may lie outside the cube."""
        if not self._origin.any():
            return snap(batch.corners, self._side)
        flat = batch.corners.reshape(-1, 9) - np.tile(self._origin, 3)
        return snap(flat, self._side).reshape(-1, 3, 3)

    def rows(self, batch: Triangles, points: Array, first_number: int) -> Array:
        """What lies in the cube of a batch that starts at triangle ``first_number``."""
        width = self._job.row_width
        varying = [points]
        if width > column.COLORS:
            varying.append(np.ones(points.shape) if batch.colors is None else batch.colors)
        if width > column.UVS:
            varying.append(np.zeros((len(points), 3, 2)) if batch.uvs is None else batch.uvs)
        picks: Array = np.arange(len(points))
        if self.clips:
            triangles, picks = _within(np.concatenate(varying, axis=2), picks, axes=3)
            varying = [np.rint(triangles[..., :3]), triangles[..., 3:6], triangles[..., 6:]]

        rows = np.empty((len(picks), width), np.int32)
        corners = varying[0].reshape(-1, 9)
        np.clip(corners, 0, LATTICE_STEPS, out=rows[:, :9], casting="unsafe")
        floats = rows.view(np.float32)
        if width > column.NUMBER:
            numbers = (picks + first_number).astype("<i8")
            rows[:, column.NUMBER : column.NORMAL] = numbers.view("<i4").reshape(-1, 2)
            normals = face_normals(batch.corners) if batch.normals is None else batch.normals
            floats[:, column.NORMAL : column.COLORS] = normals[picks]
            floats[:, column.COLORS : column.UVS] = varying[1].reshape(-1, 9)
        if width > column.UVS:
            floats[:, column.UVS : column.TEXTURE] = varying[2].reshape(-1, 6)
            ids = batch.texture_ids
            rows[:, column.TEXTURE] = NO_TEXTURE if ids is None else ids[picks]
        return rows

    def crossing_rows(self, points: Array, rows: Array) -> Array:
        """The geometry that a ray up the z axis meets: ``rows``, and what lies under the cube."""
        geometry = rows[:, : column.GEOMETRY_WIDTH]
        if not self.clips:
            return geometry
        triangles, picks = _within(points, np.arange(len(points)), axes=2)
        under = triangles[:, :, 2].min(axis=1) < 0
        triangles, _ = keep_side(triangles[under], picks[under], 2, 0, -1)
        flattened = np.clip(np.rint(triangles), 0, LATTICE_STEPS).astype(np.int32)
        flattened[:, :, 2] = UNDER_THE_CUBE
        return np.concatenate([geometry, flattened.reshape(-1, 9)])


def _within(triangles: Array, picks: Array, axes: int) -> tuple[Array, Array]:
    for axis in range(axes):
        triangles, picks = keep_side(triangles, picks, axis, 0, 1)
        triangles, picks = keep_side(triangles, picks, axis, LATTICE_STEPS, -1)
    return triangles, picks
