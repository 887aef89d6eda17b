"""PLY. A binary file is streamed: its faces in blocks, its vertices through a window."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import NO_TEXTURE, Mesh, Triangles, unit_vectors
from taichi_svo.core.prefetch import prefetched
from taichi_svo.formats.meshes.checks import Bounds, check_indices, no_faces, truncated
from taichi_svo.formats.meshes.loaded import flat_colors, with_face_normals_for_missing
from taichi_svo.formats.meshes.materials import TextureSet
from taichi_svo.formats.meshes.normals import Table, mean_normals, vertex_normals
from taichi_svo.formats.meshes.ply_header import Body, Element, Property, read_header
from taichi_svo.formats.meshes.ply_records import Block, blocks, strip_blocks
from taichi_svo.formats.meshes.polygons import triangulate
from taichi_svo.formats.numbers import whole_numbers
from taichi_svo.storage.records import RandomAccess, RecordFile

_POSITION = [("x", "y", "z")]
_NORMAL = [("nx", "ny", "nz")]
_COLOR = [
    ("red", "green", "blue"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
]
_UV = [("s", "t"), ("u", "v"), ("texture_u", "texture_v"), ("texture_s", "texture_t")]
_BYTES_PER_FACE = 13


def read(path: Path, budget: Budget) -> "PlyMesh":
    return PlyMesh(path, budget)


def _group(element: Element, spellings: Sequence[tuple[str, ...]]) -> list[Property]:
    """The scalar properties with the first of these sets of names that is complete."""
    for names in spellings:
        found = [p for name in names if (p := element.find(name)) and p.count_type is None]
        if len(found) == len(names):
            return found
    return []


class _Vertices:
    """Random access to the properties of vertices."""

    def __init__(self, body: Body, element: Element, start: int, budget: Budget) -> None:
        self.count, self.stop = element.count, start + element.count * element.least_record_size
        self._table: RandomAccess | None = None
        properties = list({p.name: p for p in element.properties if not p.count_type}.values())
        self._dtype = np.dtype([(p.name, p.stored) for p in properties])
        if self.stop > body.size:
            raise truncated(body.path, "it ends within its vertex list")
        if len(properties) < len(element.properties):  # records of varying size: load them
            self._rows, done = np.empty(self.count, self._dtype), 0
            for block in blocks(body, element, start, _BYTES_PER_FACE * budget.batch_triangles):
                for prop in properties:
                    if prop.name not in block.sizes:
                        self._rows[prop.name][done : done + block.count] = block.values[prop.name]
                self.stop, done = block.stop, done + block.count
        elif body.file_offset is None:
            self._rows = body.read(start, self.stop).view(self._dtype)
        else:
            raw = np.dtype((np.void, self._dtype.itemsize))
            records = RecordFile(body.path, raw, self.count, body.file_offset + start)
            self._table = RandomAccess(records, budget.file_window)

    def take(self, indices: Array) -> Array:
        flat = indices.reshape(-1)
        rows = self._rows.take(flat) if self._table is None else self._table.take(flat)
        return rows.view(self._dtype).reshape(indices.shape)

    def columns(self, rows: Array, group: list[Property]) -> Array:
        columns = np.stack([rows[prop.name] for prop in group], axis=-1)
        return columns.astype(np.result_type(columns.dtype, np.float32), copy=False)


class PlyMesh(Mesh):
    def __init__(self, path: Path, budget: Budget) -> None:
        header = read_header(path)
        self.name, self._body, self._budget = str(path), header.body, budget
        self._block_bytes = _BYTES_PER_FACE * budget.batch_triangles
        vertex = next((element for element in header.elements if element.name == "vertex"), None)
        if vertex is None or not _group(vertex, _POSITION):
            raise InputError(f"{path}: has no vertex element with x, y and z. Export it again.")
        self._position, self._normal = _group(vertex, _POSITION), _group(vertex, _NORMAL)
        self._color, self._uv = _group(vertex, _COLOR), _group(vertex, _UV)
        self._smooth: Table | None = None
        self._lists = self._locate(header.elements, vertex)
        self._measure()

        faces = [element for element, _ in self._lists]
        self.has_uvs = bool(self._uv) or any(element.find("texcoord") for element in faces)
        textures = TextureSet(path)
        names = header.texture_files if self.has_uvs else []
        self._texture_ids = np.array(
            [*(textures.number(path.parent, n) for n in names), NO_TEXTURE]
        )
        self.textures: Sequence[Array] = textures.images
        self.files: Sequence[Path] = textures.files
        self.has_colors = any([self._color, self.textures, *(_group(e, _COLOR) for e in faces)])

    def bounds(self) -> tuple[Array, Array]:
        return self._bounds.low, self._bounds.high

    def smooth_normals(self, budget: Budget) -> None:
        if not self._normal:
            batches = ((faces, self._points(faces)) for _, _, faces, _, _ in self._faces())
            self._smooth = vertex_normals(batches, self._vertices.count, budget)

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for element, block, all_faces, corners, polygons in self._faces():
            for span in spans(len(all_faces), size):
                faces = all_faces[span]
                rows = self._vertices.take(faces)
                batch = Triangles(self._vertices.columns(rows, self._position))
                if attributes:
                    self._add_vertex_attributes(batch, faces, rows)
                    self._add_face_attributes(batch, element, block, corners[span], polygons[span])
                yield with_face_normals_for_missing(batch)

    def _locate(self, elements: list[Element], vertex: Element) -> list[tuple[Element, int]]:
        """Open the vertices, and return the elements that hold faces with their offsets."""
        with_faces = [e for e in elements if e.count and e.name in ("face", "tristrips")]
        if not with_faces:
            raise no_faces(self.name)
        lists, start = [], 0
        for element in elements:
            if element is vertex:
                self._vertices = _Vertices(self._body, element, start, self._budget)
                start = self._vertices.stop
                continue
            if any(element is other for other in with_faces):
                lists.append((element, start))
            if element is not elements[-1]:
                start = max((block.stop for block in self._blocks(element, start)), default=start)
        return lists

    def _blocks(self, element: Element, start: int) -> Iterator[Block]:
        reader = strip_blocks if element.name == "tristrips" else blocks
        return reader(self._body, element, start, self._block_bytes)

    def _points(self, indices: Array) -> Array:
        return self._vertices.columns(self._vertices.take(indices), self._position)

    def _corner_points(self, indices: Array, corners: Array) -> Array:
        return self._points(indices[corners])

    def _faces(self) -> Iterator[tuple[Element, Block, Array, Array, Array]]:
        """(element, block, (n, 3) vertex indices, (n, 3) corners in the block, (n,) polygons)."""
        for element, start in self._lists:
            name = self._index_list(element)
            for block in self._blocks(element, start):
                indices = whole_numbers(self.name, block.values[name], "a vertex index")
                check_indices(self.name, indices, self._vertices.count)
                corners, polygons = triangulate(
                    block.sizes[name], partial(self._corner_points, indices)
                )
                if len(corners):
                    yield element, block, indices.take(corners), corners, polygons

    def _index_list(self, element: Element) -> str:
        prop = element.find("vertex_indices", "vertex_index")
        if prop is None or any(
            p.name == prop.name and not p.count_type for p in element.properties
        ):
            raise InputError(
                f"{self.name}: its faces have no vertex_indices list. Export it again."
            )
        return prop.name

    def _measure(self) -> None:
        """Count the triangles, and bound the vertices that they use, a window at a time."""
        self._bounds, self.triangle_count = Bounds(self.name), 0
        for window in spans(max(1, self._vertices.count), self._budget.file_window):
            used = np.zeros(window.stop - window.start + 2, bool)  # the ends catch the others
            self.triangle_count = 0
            for _, _, faces, _, _ in prefetched(self._faces()):
                used.put(faces - (window.start - 1), True, mode="clip")
                self.triangle_count += len(faces)
            for span in spans(len(used) - 2, 4 * self._budget.batch_triangles):
                indices = np.flatnonzero(used[1:-1][span]) + window.start + span.start
                self._bounds.add(self._points(indices))
        if not self.triangle_count:
            raise no_faces(self.name)

    def _add_vertex_attributes(self, batch: Triangles, faces: Array, rows: Array) -> None:
        if self._normal:
            stored = self._vertices.columns(rows, self._normal).reshape(-1, 3)
            batch.normals = mean_normals(unit_vectors(stored).reshape(-1, 3, 3))
        elif self._smooth is not None:
            batch.normals = mean_normals(self._smooth.take(faces.reshape(-1)).reshape(-1, 3, 3))
        if self._color:
            batch.colors = unit_colors(
                self._vertices.columns(rows, self._color), self._color[0].declared
            )
        if self._uv:
            batch.uvs = self._vertices.columns(rows, self._uv)

    def _add_face_attributes(
        self, batch: Triangles, element: Element, block: Block, corners: Array, polygons: Array
    ) -> None:
        group = _group(element, _COLOR)
        if batch.colors is None and group and not any(p.name in block.sizes for p in group):
            values = np.stack([block.values[prop.name][polygons] for prop in group], axis=1)
            batch.colors = flat_colors(unit_colors(values, group[0].declared))
        if "texcoord" in block.sizes:
            sizes, given = block.sizes[self._index_list(element)], block.sizes["texcoord"]
            shifts = np.cumsum(given - 2 * sizes) - (given - 2 * sizes)
            places = (2 * corners + shifts[polygons, None])[..., None] + np.arange(2)
            places[(given != 2 * sizes)[polygons]] = -1
            batch.uvs = np.append(block.values["texcoord"], np.nan)[places]
        if batch.uvs is not None and self.textures:
            numbers = np.zeros(len(polygons), np.int64)
            if "texnumber" in block.values and "texnumber" not in block.sizes:
                numbers = whole_numbers(self.name, block.values["texnumber"], "texnumber")[polygons]
            mapped = np.isfinite(batch.uvs).all(axis=(1, 2)) & (numbers >= 0)
            batch.texture_ids = np.where(
                mapped, self._texture_ids.take(numbers, mode="clip"), NO_TEXTURE
            )
