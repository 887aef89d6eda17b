"""Meshes made from others: moved by a matrix, joined, or with some of the triangles."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from taichi_svo.core.arrays import Array, RowQueue
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import linear_to_srgb
from taichi_svo.core.errors import OptionError
from taichi_svo.core.mesh import NO_TEXTURE, Bounds, Mesh, PerCorner, Triangles
from taichi_svo.formats.meshes.normals import triangle_normals
from taichi_svo.storage.spool import Stored


class DerivedMesh(Mesh):
    """It begins with all the properties of its original."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self.name, self.files, self.box = mesh, mesh.name, mesh.files, mesh.box
        self.triangle_count, self.is_point_cloud = mesh.triangle_count, mesh.is_point_cloud
        self.has_colors, self.has_linear_colors = mesh.has_colors, mesh.has_linear_colors
        self.has_uvs, self.textures, self.offset = mesh.has_uvs, mesh.textures, mesh.offset
        self.has_alphas = mesh.has_alphas
        self.material_names, self.part_names = mesh.material_names, mesh.part_names

    def smooth_normals(self, budget: Budget) -> None:
        self._mesh.smooth_normals(budget)


class Moved(DerivedMesh):
    """A 4 x 4 matrix moves its vertices. Its box may be too large if that is oblique.

    Its normals are only multiplied by ``normal_signs``, as they belong to the world.
    """

    def __init__(
        self, mesh: Mesh, matrix: Array, normal_signs: Sequence[float] = (1, 1, 1)
    ) -> None:
        super().__init__(mesh)
        self._linear, self._signs = matrix[:3, :3].T, np.array(normal_signs, np.float32)
        self._shift, self.offset = mesh.offset @ self._linear + matrix[:3, 3], np.zeros(3)
        corners = np.array(list(product(*np.transpose(mesh.bounds()))))
        self.box = Bounds(self.name).add(self._moved(corners))

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for batch in self._mesh.batches(size, attributes):
            if attributes:
                batch.normals = triangle_normals(batch, self.triangle_count) * self._signs
            points, batch.corner_normals = _own_rows(batch.positions), None
            batch.positions = PerCorner(self._moved(points.table), points.indices)
            if np.linalg.slogdet(self._linear).sign < 0:  # A mirror would turn it inside out.
                batch.positions = batch.positions.turned()
                batch.colors, batch.uvs, batch.alphas = (
                    v and v.turned() for v in (batch.colors, batch.uvs, batch.alphas)
                )
            yield batch

    def _moved(self, points: Array) -> Array:
        """A matrix product might round equal points differently, and so open cracks."""
        x, y, z = points.T.astype(np.float64)
        columns = zip(*self._linear, self._shift, strict=True)
        return np.column_stack([x * a + y * b + z * c + shift for a, b, c, shift in columns])


class Joined(Mesh):
    def __init__(self, meshes: Sequence[Mesh]) -> None:
        self._meshes, self.name = meshes, meshes[0].name + " and the rest" * (len(meshes) > 1)
        self.files = [file for mesh in meshes for file in mesh.files]
        self.textures = [texture for mesh in meshes for texture in mesh.textures]
        self.material_names = [name for mesh in meshes for name in mesh.material_names or [""]]
        self.triangle_count = sum(mesh.triangle_count for mesh in meshes)
        self.has_colors = any(mesh.has_colors for mesh in meshes)
        self.has_uvs = any(mesh.has_uvs for mesh in meshes)
        self.has_alphas = any(mesh.has_alphas for mesh in meshes)
        self.has_linear_colors = all(mesh.has_linear_colors for mesh in meshes)
        self.is_point_cloud = meshes[0].is_point_cloud
        if any(mesh.is_point_cloud != self.is_point_cloud for mesh in meshes):
            raise OptionError(
                "Points and meshes cannot be merged. Build each, and merge the voxels."
            )
        self.box = Bounds(self.name).add(np.array([mesh.bounds() + mesh.offset for mesh in meshes]))

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        textures = materials = 0
        for mesh in self._meshes:
            for batch in mesh.batches(size, attributes):
                if mesh.offset.any():
                    batch.positions = PerCorner.of(batch.corners + mesh.offset)
                if (ids := batch.texture_ids) is not None:
                    batch.texture_ids = np.where(ids == NO_TEXTURE, ids, ids + textures)
                if batch.colors and mesh.has_linear_colors and not self.has_linear_colors:
                    batch.colors = PerCorner.of(linear_to_srgb(batch.colors.expanded()))
                if attributes:
                    own = 0 if batch.materials is None else batch.materials
                    batch.materials = np.full(len(batch), materials) + own
                yield batch
            textures, materials = (
                textures + len(mesh.textures),
                materials + len(mesh.material_names or [""]),
            )


class Subset(DerivedMesh):
    """The triangles whose ``numbers``, which are stored for all, are flagged in ``is_chosen``."""

    def __init__(
        self, mesh: Mesh, numbers: Stored, is_chosen: Array, count: int, box: Bounds
    ) -> None:
        super().__init__(mesh)
        self._numbers, self._is_chosen, self.triangle_count, self.box = (
            numbers,
            is_chosen,
            count,
            box,
        )

    def places(self) -> Array:
        """Return where its triangles stand in the original."""
        return np.flatnonzero(self._is_chosen[self._numbers.load()])

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        numbers = RowQueue(self._numbers.batches(size))
        for batch in self._mesh.batches(size, attributes):
            chosen = np.flatnonzero(self._is_chosen.take(numbers.take(len(batch))))
            if len(chosen):
                yield batch if len(chosen) == len(batch) else batch[chosen]


def _own_rows(values: PerCorner) -> PerCorner:
    """Leave behind a table that is longer than the batch that points into it."""
    is_long = values.indices is not None and len(values.table) > values.indices.size
    return PerCorner.of(values.expanded()) if is_long else values
