"""A mesh that is held in memory whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.mesh import Bounds, Mesh, PerCorner, Texture, Triangles
from taichi_svo.formats.meshes.checks import check_indices, no_faces
from taichi_svo.formats.meshes.normals import or_face_normals, vertex_normals
from taichi_svo.storage.row_table import RowTable


@dataclass
class LoadedMesh(Mesh):
    """A mesh in arrays. Normals are (n, 3), zero for none; corner colours and UVs are (n, 3, k)."""

    name: str
    vertices: Array
    faces: Array
    files: Sequence[Path] = ()
    normals: Array | None = None
    colors: Array | None = None
    uvs: Array | None = None
    texture_ids: Array | None = None
    textures: Sequence[Texture] = ()
    materials: Array | None = None
    material_names: Sequence[str] = ()
    parts: Array | None = None
    part_names: Sequence[str] = ()
    _smooth: RowTable | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.triangle_count = len(self.faces)
        if not self.triangle_count:
            raise no_faces(self.name)
        check_indices(self.name, self.faces, len(self.vertices))
        self.vertices = np.ascontiguousarray(self.vertices)  # Kernels take contiguous arrays.
        used = np.zeros(len(self.vertices), bool)
        used[self.faces] = True
        self.box = Bounds(self.name).add(self.vertices[used])
        self.has_colors = self.colors is not None or bool(self.textures)
        self.has_uvs = self.uvs is not None

    def smooth_normals(self, budget: Budget) -> None:
        if self.normals is None:
            faces = (self.faces[s] for s in spans(self.triangle_count, budget.batch_triangles))
            batches = ((indices, PerCorner(self.vertices, indices)) for indices in faces)
            self._smooth = vertex_normals(batches, len(self.vertices), self.triangle_count, budget)

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for span in spans(self.triangle_count, size):
            batch = Triangles(PerCorner(self.vertices, self.faces[span]))
            if attributes:
                self._add_attributes(batch, span)
            yield batch

    def _add_attributes(self, batch: Triangles, span: slice) -> None:
        if self.normals is not None:
            batch.normals = or_face_normals(self.normals[span], batch)
        if self._smooth is not None:
            batch.corner_normals = self._smooth.per_corner(self.faces[span])
        if self.colors is not None:
            batch.colors = PerCorner.of(self.colors[span])
        if self.uvs is not None:
            batch.uvs = PerCorner.of(self.uvs[span])
        if self.texture_ids is not None:
            batch.texture_ids = self.texture_ids[span]
        if self.materials is not None:
            batch.materials = self.materials[span]
        if self.parts is not None:
            batch.parts = self.parts[span]


def flat_colors(colors: Array) -> Array:
    """Repeat the (n, 3) colours of triangles for each of their corners, as (n, 3, 3)."""
    return np.broadcast_to(colors[:, None], (len(colors), 3, 3))
