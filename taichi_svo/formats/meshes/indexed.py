"""A mesh of any size whose faces index tables of vertices: the base of OBJ, PLY, OFF, text STL."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.mesh import Mesh, Triangles
from taichi_svo.formats.meshes.checks import Bounds, check_indices, no_faces
from taichi_svo.formats.meshes.faces import VERTEX, Columns, FaceStore
from taichi_svo.formats.meshes.normals import vertex_normals
from taichi_svo.formats.numbers import whole_numbers
from taichi_svo.storage.row_table import RowTable


def position_table(budget: Budget, dtype: type[np.floating] = np.float64) -> RowTable:
    return RowTable(3, dtype, budget, budget.vertex_bytes)


def attribute_table(budget: Budget, width: int) -> RowTable:
    """Make a table for colours, normals or UVs. Together they get about the positions' memory."""
    return RowTable(width, np.float32, budget, budget.vertex_bytes // 2)


class IndexedMesh(Mesh):
    """A mesh whose subclass reads a file into ``positions`` and ``faces``, and calls `complete`."""

    def __init__(self, path: Path, budget: Budget, positions: RowTable) -> None:
        self.name, self.budget, self.positions = str(path), budget, positions
        self.files: Sequence[Path] = [path]
        self.faces = FaceStore(budget)
        self.has_normals = False
        self._smooth_normals: RowTable | None = None

    def use_points(self) -> None:
        """Make each vertex a triangle without area, which the voxel rule takes as its point."""
        self.is_point_cloud = True
        self._add_numbered(len(self.positions), lambda numbers: numbers.repeat(3))

    def use_triples(self) -> None:
        """Make each three vertices a triangle."""
        self._add_numbered(
            len(self.positions) // 3, lambda numbers: (3 * numbers[:, None] + [0, 1, 2]).reshape(-1)
        )

    def _add_numbered(self, count: int, corners_of: Callable[[Array], Array]) -> None:
        for span in spans(count, self.budget.batch_triangles):
            vertices = whole_numbers(
                self.name, corners_of(np.arange(span.start, span.stop)), "a vertex"
            )
            self.faces.add(np.full(span.stop - span.start, 3), {VERTEX: vertices})

    def complete(self) -> None:
        """Check the faces, cut them into triangles, and bound the vertices that they use."""
        faces, vertex_count = self.faces, len(self.positions)
        if not faces.count:
            raise no_faces(self.name)
        check_indices(
            self.name, np.array([faces.lowest_vertex, faces.highest_vertex]), vertex_count
        )
        faces.triangulate(self.name, self.positions.take)
        self.triangle_count = faces.count
        if not self.triangle_count:
            raise no_faces(self.name)
        self._bounds = Bounds(self.name)
        for window in spans(vertex_count, self.budget.file_window):
            used = self._used_within(window)
            for span in spans(len(used), 4 * self.budget.batch_triangles):
                points = self.positions.read(
                    slice(window.start + span.start, window.start + span.stop)
                )
                self._bounds.add(points if used[span].all() else points[used[span]])

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        """Give a batch its normals, colours and textures, from its columns in ``faces``."""

    def bounds(self) -> tuple[Array, Array]:
        return self._bounds.low, self._bounds.high

    def smooth_normals(self, budget: Budget) -> None:
        if not self.has_normals:
            faces = (columns[VERTEX] for columns in self._columns(budget.batch_triangles, False))
            batches = ((indices, self.positions.per_corner(indices)) for indices in faces)
            self._smooth_normals = vertex_normals(
                batches, len(self.positions), self.triangle_count, budget
            )

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for columns in self._columns(size, attributes):
            batch = Triangles(self.positions.per_corner(columns[VERTEX]))
            if attributes:
                self.add_attributes(batch, columns)
            if attributes and self._smooth_normals is not None:
                batch.corner_normals = self._smooth_normals.per_corner(
                    columns[VERTEX], batch.positions
                )
            yield from (batch[span] for span in spans(len(batch), size))

    def _columns(self, size: int, attributes: bool) -> Iterator[Columns]:
        # Each gathering from a file may have to map all of it, so batches are then few and large.
        if not self.positions.in_memory:
            size = max(size, self.budget.gathered_triangles)
        return self.faces.batches(size, None if attributes else [VERTEX])

    def _used_within(self, window: slice) -> Array:
        size = window.stop - window.start
        used = np.zeros(size + 1, bool)  # The last entry catches the vertices of other windows.
        for columns in self.faces.batches(self.budget.batch_triangles, [VERTEX]):
            indices = np.subtract(columns[VERTEX].reshape(-1), window.start, dtype=np.intp)
            if size < len(self.positions):
                indices[(indices < 0) | (indices > size)] = size
            used[indices] = True
        return used[:-1]
