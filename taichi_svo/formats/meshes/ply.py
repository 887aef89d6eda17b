"""A streaming reader of PLY."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import TypedScale, unit_colors
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import NO_TEXTURE, PerCorner, Texture, Triangles, unit_vectors
from taichi_svo.core.threads import prefetched
from taichi_svo.formats.meshes.checks import no_faces, report_left_out
from taichi_svo.formats.meshes.indexed import (
    VERTEX,
    Columns,
    IndexedMesh,
    attribute_table,
    position_table,
)
from taichi_svo.formats.meshes.loaded import flat_colors
from taichi_svo.formats.meshes.materials import TextureSet
from taichi_svo.formats.meshes.ply_records import (
    Block,
    Element,
    Property,
    blocks,
    read_header,
    strip_blocks,
)
from taichi_svo.formats.numbers import whole_numbers
from taichi_svo.storage.row_table import RowTable

_POSITION = [("x", "y", "z")]
_NORMAL = [("nx", "ny", "nz")]
_COLOR = [
    ("red", "green", "blue"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("r", "g", "b"),
]
_UV = [("s", "t"), ("u", "v"), ("texture_u", "texture_v"), ("texture_s", "texture_t")]
# A Gaussian splat has its colour as the first spherical harmonic, and its opacity as a logit.
_SPLAT = [("f_dc_0", "f_dc_1", "f_dc_2", "opacity")]
_HARMONIC, _LEAST_OPACITY = 0.28209479, np.log(0.05 / 0.95)
_BYTES_PER_FACE = 13
_FACE_COLOR, _CORNER_UV, _TEXTURE_NUMBER = "face colour", "corner uv", "texture number"


def _group(element: Element, spellings: Sequence[tuple[str, ...]]) -> list[Property]:
    """Return the scalar properties of the first set of names that the element has in full."""
    lists = {prop.name for prop in element.properties if prop.count_type is not None}
    for names in spellings:
        found = [p for name in names if (p := element.find(name)) and name not in lists]
        if len(found) == len(names):
            return found
    return []


class _VertexAttributes(NamedTuple):
    normals: RowTable
    colors: RowTable
    uvs: RowTable


class PlyMesh(IndexedMesh):
    def __init__(self, path: Path, budget: Budget) -> None:
        header = read_header(path, budget)
        vertex = next((element for element in header.elements if element.name == "vertex"), None)
        if vertex is None or not _group(vertex, _POSITION):
            raise InputError(f"{path}: has no vertex element with x, y and z. Export it again.")
        self._position, self._normal = _group(vertex, _POSITION), _group(vertex, _NORMAL)
        self._color, self._uv = _group(vertex, _COLOR), _group(vertex, _UV)
        dtype = np.result_type(np.float32, *(prop.stored for prop in self._position)).type
        super().__init__(path, budget, position_table(budget, dtype))
        self._body, self._vertex = header.body, vertex
        self._block_bytes = _BYTES_PER_FACE * budget.batch_triangles

        with_faces = [e for e in header.elements if e.count and e.name in ("face", "tristrips")]
        if not with_faces and not vertex.count:
            raise no_faces(self.name)
        self._face_scale = TypedScale()
        self._splat = [] if with_faces else _group(vertex, _SPLAT)
        start = 0
        for element in header.elements:
            if element is vertex:
                self._vertex_start, start = start, self._read_positions(start)
            elif any(element is other for other in with_faces):
                start = self._read_faces(element, start)
            elif element is not header.elements[-1]:
                start = max((block.stop for block in self._blocks(element, start)), default=start)
        if self._splat:
            report_left_out(path, {"nearly transparent splats": vertex.count - self.faces.count})
        elif not with_faces:
            self.use_points()
        self.complete()

        self.has_normals = bool(self._normal)
        self.has_uvs = bool(self._uv) or any(element.find("texcoord") for element in with_faces)
        textures = TextureSet(path, budget)
        names = header.texture_files if self.has_uvs else []
        ids = [textures.number(Texture(textures.file_image(name))) for name in names]
        self._texture_ids = np.array([*ids, NO_TEXTURE])
        self.textures, self.files = textures.textures, textures.files
        has_face_colors = any(_group(element, _COLOR) for element in with_faces)
        self.has_colors = bool(self._color or self._splat or self.textures or has_face_colors)

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        tables, vertices = self._vertex_attributes, columns[VERTEX]
        if self._normal:
            batch.corner_normals = tables.normals.per_corner(vertices, batch.positions)
        if self._color or self._splat:
            batch.colors = tables.colors.per_corner(vertices, batch.positions)
        elif _FACE_COLOR in columns:
            face_colors = self._face_scale.unit_colors(columns[_FACE_COLOR])
            batch.colors = PerCorner.of(flat_colors(face_colors))
        if _CORNER_UV in columns:
            batch.uvs = PerCorner.of(columns[_CORNER_UV])
        elif self._uv:
            batch.uvs = tables.uvs.per_corner(vertices, batch.positions)
        if batch.uvs is not None and self.textures:
            numbers = columns.get(_TEXTURE_NUMBER, np.zeros(len(batch), np.int32))
            mapped = np.isfinite(batch.uvs.expanded()).all(axis=(1, 2)) & (numbers >= 0)
            ids = self._texture_ids.take(numbers, mode="clip")
            batch.texture_ids = np.where(mapped, ids, NO_TEXTURE)

    @cached_property
    def _vertex_attributes(self) -> _VertexAttributes:
        """Read normals, colours and UVs in a separate pass, which only a payload needs."""
        tables = _VertexAttributes(*(attribute_table(self.budget, width) for width in (3, 3, 2)))
        scale = TypedScale()
        wanted = self._normal or self._color or self._uv or self._splat
        for block in self._blocks(self._vertex, self._vertex_start) if wanted else ():
            if self._normal:
                tables.normals.append(unit_vectors(_columns(block, self._normal)))
            if self._color:
                written = _columns(block, self._color)
                tables.colors.append(scale.observed(written, self._color[0].declared))
            elif self._splat:
                tables.colors.append(
                    unit_colors(0.5 + _HARMONIC * _columns(block, self._splat[:3]))
                )
            if self._uv:
                tables.uvs.append(_columns(block, self._uv))
        return (
            tables._replace(colors=tables.colors.mapped(scale.unit_colors))
            if self._color
            else tables
        )

    def _blocks(self, element: Element, start: int) -> Iterator[Block]:
        reader = strip_blocks if element.name == "tristrips" else blocks
        return prefetched(reader(self._body, element, start, self._block_bytes))

    def _read_positions(self, start: int) -> int:
        """Read the positions. Like `_read_faces`, return the offset at which the element ends."""
        self.positions.expect(self._vertex.count)
        for block in self._blocks(self._vertex, start):
            if self._splat:
                is_seen = block.values[self._splat[3].name] >= _LEAST_OPACITY
                self.add_points(len(self.positions) + np.flatnonzero(is_seen))
            self.positions.append(_columns(block, self._position))
            start = block.stop
        return start

    def _read_faces(self, element: Element, start: int) -> int:
        name, color = self._index_list(element), _group(element, _COLOR)
        for block in self._blocks(element, start):
            sizes, start = block.sizes[name], block.stop
            per_corner = {VERTEX: whole_numbers(self.name, block.values[name], "a vertex index")}
            per_face = {}
            if "texcoord" in block.sizes:
                per_corner[_CORNER_UV] = _corner_uvs(block, sizes)
            if color and not self._color and not any(p.name in block.sizes for p in color):
                written = _columns(block, color)
                per_face[_FACE_COLOR] = self._face_scale.observed(written, color[0].declared)
            if "texnumber" in block.values and "texnumber" not in block.sizes:
                numbers = block.values["texnumber"]
                per_face[_TEXTURE_NUMBER] = whole_numbers(self.name, numbers, "texnumber")
            self.faces.add(sizes, per_corner, per_face)
        return start

    def _index_list(self, element: Element) -> str:
        prop = element.find("vertex_indices", "vertex_index")
        scalars = {p.name for p in element.properties if not p.count_type}
        if prop is None or prop.name in scalars:
            raise InputError(
                f"{self.name}: its faces have no vertex_indices list. Export it again."
            )
        return prop.name


def _columns(block: Block, group: list[Property]) -> Array:
    """Return scalar properties side by side, as floats."""
    columns = np.stack([block.values[prop.name] for prop in group], axis=-1)
    return columns.astype(np.result_type(columns.dtype, np.float32), copy=False)


def _corner_uvs(block: Block, sizes: Array) -> Array:
    """Return (corners, 2) UVs from the faces' lists, with NaN where a list has the wrong length."""
    given = block.sizes["texcoord"]
    starts = np.repeat(np.cumsum(given) - given, sizes) + 2 * ranks_in_runs(sizes)
    places = np.where(np.repeat(given == 2 * sizes, sizes)[:, None], starts[:, None] + [0, 1], -1)
    with np.errstate(over="ignore"):
        uvs: Array = np.append(block.values["texcoord"], np.nan).astype(np.float32)[places]
    return uvs
