"""Turn a mesh's triangles into records on the lattice."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import LATTICE_STEPS, snap
from taichi_svo.core.mesh import NO_TEXTURE, Mesh, Triangles, face_normals
from taichi_svo.voxelize import triangle_records as column
from taichi_svo.voxelize.clip import keep_side
from taichi_svo.voxelize.settings import VoxelizeSettings

UNDER_THE_CUBE = -1


class Lattice:
    """Snaps the triangles of one mesh to the cube of a build."""

    def __init__(self, mesh: Mesh, settings: VoxelizeSettings) -> None:
        cube, (low, high) = settings.layout.grid.cube, mesh.bounds()
        self._settings, self._side = settings, cube.side
        self._origin = np.array(cube.origin) - mesh.offset  # in the mesh's own coordinates
        sticks_out = (low < self._origin).any() or (high > self._origin + cube.side).any()
        # Without bounds, it can stick out only by rounding.
        self.clips = settings.options.bounds is not None and bool(sticks_out)

    def points(self, batch: Triangles) -> Array:
        """(n, 3, 3) float64 lattice points, which may lie outside the cube."""
        if not self._origin.any():
            return snap(batch.corners, self._side)
        flat = batch.corners.reshape(-1, 9) - np.tile(self._origin, 3)
        return snap(flat, self._side).reshape(-1, 3, 3)

    def records(self, batch: Triangles, points: Array, first_number: int) -> Array:
        """What lies in the cube of a batch that starts at triangle ``first_number``."""
        width = self._settings.record_width
        varying = [points]
        if width > column.COLORS:
            varying.append(np.ones(points.shape) if batch.colors is None else batch.colors)
        if width > column.UVS:
            varying.append(np.zeros((len(points), 3, 2)) if batch.uvs is None else batch.uvs)
        picks: Array = np.arange(len(points))
        if self.clips:
            triangles, picks = _within(np.concatenate(varying, axis=2), picks, axes=3)
            varying = [np.rint(triangles[..., :3]), triangles[..., 3:6], triangles[..., 6:]]

        records = np.empty((len(picks), width), np.int32)
        corners = varying[0].reshape(-1, 9)
        np.clip(corners, 0, LATTICE_STEPS, out=records[:, :9], casting="unsafe")
        floats = records.view(np.float32)
        if width > column.NUMBER:
            numbers = (picks + first_number).astype("<i8")
            records[:, column.NUMBER : column.NORMAL] = numbers.view("<i4").reshape(-1, 2)
            normals = face_normals(batch.corners) if batch.normals is None else batch.normals
            floats[:, column.NORMAL : column.COLORS] = normals[picks]
            floats[:, column.COLORS : column.UVS] = varying[1].reshape(-1, 9)
        if width > column.UVS:
            floats[:, column.UVS : column.TEXTURE] = varying[2].reshape(-1, 6)
            ids = batch.texture_ids
            records[:, column.TEXTURE] = NO_TEXTURE if ids is None else ids[picks]
        return records

    def crossing_records(self, points: Array, records: Array) -> Array:
        """What a ray up the z axis meets: ``records``, and what lies under the cube."""
        geometry = records[:, : column.GEOMETRY_WIDTH]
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
