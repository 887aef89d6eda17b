"""A mesh of any size whose faces index tables of vertices: the base of OBJ, PLY, OFF, text STL."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import UntypedScale
from taichi_svo.core.mesh import Bounds, Mesh, Triangles
from taichi_svo.formats.meshes.checks import check_indices, no_faces
from taichi_svo.formats.meshes.normals import vertex_normals
from taichi_svo.formats.meshes.polygons import triangulate
from taichi_svo.formats.numbers import whole_numbers
from taichi_svo.storage.row_table import RowTable
from taichi_svo.storage.spool import Spool, Stored

VERTEX = "vertex"  # the column of zero-based vertex indices, which all polygons have
Columns = dict[str, Array]
_ROWS_AT_ONCE = 1 << 16


@dataclass
class _Block:
    count: int
    sizes: Stored | None  # of the polygons; None if all are triangles
    per_corner: dict[str, Stored] = field(default_factory=dict)
    per_face: dict[str, Stored] = field(default_factory=dict)


class FaceStore:
    """Faces in a spool, with the values of each corner and of each face.

    It takes polygons, and gives triangles once `triangulate` has been called.
    A column may be absent from some blocks. It is 0 there, or NaN if it holds floats.
    """

    def __init__(self, budget: Budget) -> None:
        self._spool = Spool(budget)
        self._blocks: list[_Block] = []
        self._empty: Columns = {}  # each column of triangles, without any rows
        self.lowest_vertex, self.highest_vertex = 0, -1

    @property
    def count(self) -> int:
        return sum(block.count for block in self._blocks)

    def has(self, column: str) -> bool:
        return column in self._empty

    def add(self, sizes: Array, per_corner: Columns, per_face: Columns | None = None) -> None:
        vertices = per_corner[VERTEX]
        if not len(vertices):
            return
        self.lowest_vertex = min(self.lowest_vertex, int(vertices.min()))
        self.highest_vertex = max(self.highest_vertex, int(vertices.max()))
        for name, values in per_corner.items():
            self._empty.setdefault(name, np.empty((0, 3, *values.shape[1:]), values.dtype))
        for name, values in (per_face or {}).items():
            self._empty.setdefault(name, values[:0].copy())
        stored_sizes = None if (sizes == 3).all() else Stored.put(self._spool, sizes)
        block = _Block(len(sizes), stored_sizes, self._put(per_corner), self._put(per_face or {}))
        self._blocks.append(block)

    def triangulate(self, name: str, points_at: Callable[[Array], Array]) -> None:
        """Cut all polygons into triangles. ``points_at`` gives the positions of vertices."""
        for number, block in enumerate(self._blocks):
            if block.sizes is not None:
                vertices = block.per_corner[VERTEX].load()
                corners, faces = triangulate(name, block.sizes.load(), lambda: points_at(vertices))  # noqa: B023
                per_corner = self._put(_rows_of(block.per_corner, corners.reshape(-1)))
                per_face = self._put(_rows_of(block.per_face, faces))
                self._blocks[number] = _Block(len(faces), None, per_corner, per_face)

    def batches(self, size: int, names: Collection[str] | None = None) -> Iterator[Columns]:
        """Yield the named columns, or all, for ``size`` triangles at a time. Corners are axis 1."""
        wanted = list(self._empty if names is None else names)
        pieces: list[Columns] = []
        held = 0
        for block in self._blocks:
            start = 0
            while start < block.count:
                stop = min(block.count, start + size - held)
                pieces.append({name: self._read(block, name, start, stop) for name in wanted})
                held, start = held + stop - start, stop
                if held == size:
                    yield _joined(pieces)
                    pieces, held = [], 0
        if pieces:
            yield _joined(pieces)

    def _put(self, columns: Columns) -> dict[str, Stored]:
        return {name: Stored.put(self._spool, values) for name, values in columns.items()}

    def _read(self, block: _Block, name: str, start: int, stop: int) -> Array:
        empty = self._empty[name]
        shape = (stop - start, *empty.shape[1:])
        if name in block.per_corner:
            return block.per_corner[name].rows(3 * start, 3 * stop).reshape(shape)
        if name in block.per_face:
            return block.per_face[name].rows(start, stop)
        return np.full(shape, np.nan if empty.dtype.kind == "f" else 0, empty.dtype)


def _rows_of(columns: dict[str, Stored], rows: Array) -> Columns:
    return {name: stored.load().take(rows, axis=0) for name, stored in columns.items()}


def _joined(pieces: list[Columns]) -> Columns:
    if len(pieces) == 1:
        return pieces[0]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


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

    def add_points(self, vertices: Array) -> None:
        """Do the same for just these vertices."""
        self.is_point_cloud = True
        self.faces.add(
            np.full(len(vertices), 3),
            {VERTEX: whole_numbers(self.name, vertices.repeat(3), "a vertex")},
        )

    def use_triples(self) -> None:
        """Make each three vertices a triangle."""
        count = len(self.positions) // 3
        self._add_numbered(count, lambda numbers: (3 * numbers[:, None] + [0, 1, 2]).reshape(-1))

    def _add_numbered(self, count: int, corners_of: Callable[[Array], Array]) -> None:
        for span in spans(count, self.budget.batch_triangles):
            numbers = np.arange(span.start, span.stop)
            vertices = whole_numbers(self.name, corners_of(numbers), "a vertex")
            self.faces.add(np.full(len(numbers), 3), {VERTEX: vertices})

    def complete(self) -> None:
        """Check the faces, cut them into triangles, and bound the vertices that they use."""
        faces, vertex_count = self.faces, len(self.positions)
        if not faces.count:
            raise no_faces(self.name)
        extremes = np.array([faces.lowest_vertex, faces.highest_vertex])
        check_indices(self.name, extremes, vertex_count)
        faces.triangulate(self.name, self.positions.take)
        self.triangle_count = faces.count
        if not self.triangle_count:
            raise no_faces(self.name)
        self.box = Bounds(self.name)
        for window in spans(vertex_count, self.budget.file_window):
            used = self._used_within(window)
            for span in spans(len(used), 4 * self.budget.batch_triangles):
                rows = slice(window.start + span.start, window.start + span.stop)
                points = self.positions.read(rows)
                self.box.add(points if used[span].all() else points[used[span]])

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        """Give a batch its normals, colours and textures, from its columns in ``faces``."""

    def smooth_normals(self, budget: Budget) -> None:
        if not self.has_normals:
            faces = (columns[VERTEX] for columns in self._columns(budget.batch_triangles, False))
            batches = ((indices, self.positions.per_corner(indices)) for indices in faces)
            self._smooth_normals = vertex_normals(
                batches, len(self.positions), self.triangle_count, budget
            )

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for columns in self._columns(size, attributes):
            vertices = columns[VERTEX]
            batch = Triangles(self.positions.per_corner(vertices))
            if attributes:
                self.add_attributes(batch, columns)
            if attributes and self._smooth_normals is not None:
                batch.corner_normals = self._smooth_normals.per_corner(vertices, batch.positions)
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


class TextColors:
    """Colours in text that declares no type, whose scale shows only when all have been read.

    Vertices without one are *gaps*, which are NaN until `table`.
    """

    def __init__(self, budget: Budget) -> None:
        self._written, self._scale = attribute_table(budget, 3), UntypedScale()

    def add(self, first: int, values: Array, is_colored: Array) -> None:
        """Add (n, 3) colours for the vertices from ``first`` on."""
        self._add_gaps(first)
        rows = np.where(np.isnan(values), np.inf, values)  # Infinity is white on any scale.
        rows[~is_colored] = np.nan
        self._scale.observe(rows)
        with np.errstate(over="ignore"):
            self._written.append(rows.astype(np.float32))

    def table(self, vertices: int, keep_gaps: bool = False) -> RowTable | None:
        """Return colours from 0 to 1, or None if there are none. Gaps become white unless kept."""
        if not len(self._written):
            return None
        self._add_gaps(vertices)

        def scaled(rows: Array) -> Array:
            colors = self._scale.unit_colors(rows)
            return np.where(np.isnan(rows), rows, colors) if keep_gaps else colors

        self._written = self._written.mapped(scaled)
        return self._written

    def _add_gaps(self, stop: int) -> None:
        for span in spans(stop - len(self._written), _ROWS_AT_ONCE):
            self._written.append(np.full((span.stop - span.start, 3), np.nan, np.float32))
