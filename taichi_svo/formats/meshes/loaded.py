"""A mesh that is held in memory whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.mesh import Mesh, Triangles, face_normals
from taichi_svo.formats.meshes.checks import Bounds, check_indices, no_faces
from taichi_svo.formats.meshes.normals import Table, mean_normals, vertex_normals
from taichi_svo.formats.meshes.polygons import triangulate


@dataclass
class LoadedMesh(Mesh):
    """The attributes are those of `Triangles`, for all faces. A zero normal means none."""

    name: str
    vertices: Array
    faces: Array
    files: Sequence[Path] = ()
    normals: Array | None = None
    colors: Array | None = None
    uvs: Array | None = None
    texture_ids: Array | None = None
    textures: Sequence[Array] = ()
    _smooth: Table | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.triangle_count = len(self.faces)
        if not self.triangle_count:
            raise no_faces(self.name)
        check_indices(self.name, self.faces, len(self.vertices))
        used = np.zeros(len(self.vertices), bool)
        used[self.faces] = True
        self._bounds = Bounds(self.name).add(self.vertices[used])
        self.has_colors = self.colors is not None or bool(self.textures)
        self.has_uvs = self.uvs is not None

    def bounds(self) -> tuple[Array, Array]:
        return self._bounds.low, self._bounds.high

    def smooth_normals(self, budget: Budget) -> None:
        if self.normals is None:
            batches = (self.faces[s] for s in spans(self.triangle_count, budget.batch_triangles))
            corners = ((faces, self.vertices.take(faces, axis=0)) for faces in batches)
            self._smooth = vertex_normals(corners, len(self.vertices), budget)

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for span in spans(self.triangle_count, size):
            faces = self.faces[span]
            corners = self.vertices.take(faces, axis=0)
            if not attributes:
                yield Triangles(corners)
                continue
            columns = self.normals, self.colors, self.uvs, self.texture_ids
            batch = Triangles(corners, *(None if c is None else c[span] for c in columns))
            if self._smooth is not None:
                batch.normals = mean_normals(self._smooth.take(faces.reshape(-1)).reshape(-1, 3, 3))
            yield with_face_normals_for_missing(batch)


def with_face_normals_for_missing(batch: Triangles) -> Triangles:
    if batch.normals is not None:
        x, y, z = batch.normals.T
        missing = (x == 0) & (y == 0) & (z == 0)
        if missing.any():
            batch.normals = batch.normals.copy()
            batch.normals[missing] = face_normals(batch.corners[missing])
    return batch


def triangulate_indexed(
    path: Path, vertices: Array, sizes: Array, indices: Array
) -> tuple[Array, Array]:
    """`triangulate` for polygons whose corners are ``indices`` into ``vertices``."""
    check_indices(path, indices, len(vertices))
    return triangulate(sizes, lambda corners: vertices[indices[corners]])


def flat_colors(colors: Array) -> Array:
    """(n, 3) colours of triangles as colours of their corners."""
    return np.broadcast_to(colors[:, None], (len(colors), 3, 3))
