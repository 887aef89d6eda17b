"""Wavefront OBJ."""

import re
from itertools import repeat
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import untyped_colors
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import NO_TEXTURE, unit_vectors
from taichi_svo.formats.meshes import mtl
from taichi_svo.formats.meshes.checks import check_indices, no_faces, truncated
from taichi_svo.formats.meshes.loaded import LoadedMesh, triangulate_indexed
from taichi_svo.formats.meshes.materials import Material, TextureSet, apply_materials
from taichi_svo.formats.meshes.normals import mean_normals
from taichi_svo.formats.numbers import NumberLines, parse_numbers, whole_numbers, word_counts
from taichi_svo.formats.text import read_text

_STATEMENT = re.compile(
    r"^[^\S\n]*(v[tn]?|f|usemtl|mtllib)(?!\S)(.*)", re.MULTILINE | re.IGNORECASE
)
_COMMENT = re.compile(r"#.*")
_CONTINUATION = re.compile(r"^([ \t]*(?:v[tn]?|f)[ \t](?:[^#\n]*\\[ \t]*\n)+)", re.M | re.I)
_ABSENT = -1


class _Statements:
    """The lines of an OBJ that matter, in order."""

    def __init__(self, path: Path) -> None:
        text = read_text(path)
        if "\\" in text:
            text = _CONTINUATION.sub(lambda m: re.sub(r"\\[ \t]*\n", " ", m.group()), text)
        found = np.array(_STATEMENT.findall(text), object).reshape(-1, 2)
        self._keywords = np.array(list(map(str.lower, found[:, 0])), "S6")
        self._rests = found[:, 1]

    def names(self, keyword: bytes) -> list[str]:
        return list(map(mtl.without_comment, self._rests[self._keywords == keyword]))

    def data(self, keyword: bytes) -> list[str]:
        lines = self._rests[self._keywords == keyword]
        return _COMMENT.sub("", "\n".join(lines)).split("\n") if len(lines) else []

    def seen_by_faces(self, keyword: bytes) -> Array:
        """For each face, how many of these statements precede it."""
        return np.cumsum(self._keywords == keyword).compress(self._keywords == b"f")


def read(path: Path, budget: Budget) -> LoadedMesh:
    statements = _Statements(path)
    face_lines = statements.data(b"f")
    if not face_lines:
        raise no_faces(path)
    sizes = word_counts(face_lines)
    if sizes[-1] < 3:
        raise truncated(path, "the last face has fewer than three corners")
    written = _corner_fields(path, "\n".join(face_lines))

    def resolved(field: int, keyword: bytes) -> Array:
        """Zero-based indices. Negative ones count back from the face's own line."""
        seen = np.repeat(statements.seen_by_faces(keyword), sizes)
        indices = np.where(written[:, field] < 0, written[:, field] + seen, written[:, field] - 1)
        return np.where((indices < 0) & (written[:, field] != 0), _ABSENT - 1, indices)

    def per_corner(field: int, keyword: bytes, what: str, width: int) -> Array | None:
        lines = statements.data(keyword)
        indices = resolved(field, keyword)
        if not lines or (indices == _ABSENT).all():
            return None
        check_indices(path, indices[indices != _ABSENT], len(lines), what)
        values = NumberLines(path, lines, what).columns(0, width, default=0)
        with np.errstate(over="ignore"):
            table = np.vstack([values, np.full(width, np.nan)]).astype(np.float32)
        return table[indices[corners]]

    vertex_lines = NumberLines(path, statements.data(b"v"), "vertex")
    vertices, indices = vertex_lines.columns(0, 3), resolved(0, b"v")
    corners, polygons = triangulate_indexed(path, vertices, sizes, indices)
    faces = indices[corners]
    uvs = per_corner(1, b"vt", "texture coordinate", 2)
    normals = per_corner(2, b"vn", "normal", 3)
    if normals is not None:
        normals = mean_normals(unit_vectors(normals.reshape(-1, 3)).reshape(-1, 3, 3))

    textures = TextureSet(path)
    colors, texture_ids = _material_colors(path, statements, polygons, uvs, textures)
    colored = vertex_lines.lengths >= 6
    if colored.any():
        # Seven numbers are x y z r g b a far more often than x y z w r g b.
        rgb = np.where(colored[:, None], vertex_lines.columns(3, 3, np.nan), np.nan)
        own = untyped_colors(rgb)[faces]
        if colors is not None and texture_ids is not None:
            plain = colored[faces] & (texture_ids == NO_TEXTURE)[:, None]
            own = np.where(plain[..., None], own, colors)
        colors = own
    return LoadedMesh(
        str(path),
        vertices,
        faces,
        textures.files,
        normals,
        colors,
        uvs,
        texture_ids,
        textures.images,
    )


def _corner_fields(path: Path, text: str) -> Array:
    """(corners, 3) vertex, texture and normal indices as written, with 0 for none."""
    if "/" not in text:
        values = whole_numbers(path, parse_numbers(path, text), "a vertex index")
        return np.pad(values[:, None], ((0, 0), (0, 2)))
    text = re.sub(r"/(?=[/\s]|$)", "/0", text)
    words = text.split()
    widths = 1 + np.fromiter(map(str.count, words, repeat("/")), np.int64, len(words))
    values = whole_numbers(path, parse_numbers(path, text.replace("/", " ")), "a vertex index")
    if widths.max() > 3 or widths.sum() != len(values):
        raise InputError(f"{path}: a face corner is not v, v/t, v//n or v/t/n. Export it again.")
    places = (np.cumsum(widths) - widths)[:, None] + np.arange(3)
    return np.where(np.arange(3) < widths[:, None], values.take(places, mode="clip"), 0)


def _material_colors(
    path: Path, statements: _Statements, polygons: Array, uvs: Array | None, textures: TextureSet
) -> tuple[Array | None, Array | None]:
    uses = statements.names(b"usemtl")
    names = list(dict.fromkeys(uses))
    materials = mtl.read_materials(path, statements.names(b"mtllib"), names, textures)
    if not any(materials):
        return None, None
    number_of = {name: number for number, name in enumerate(names, 1)}
    numbers = np.array([0, *(number_of[name] for name in uses)])
    table = [material or Material() for material in (None, *materials)]
    return apply_materials(table, numbers[statements.seen_by_faces(b"usemtl")][polygons], uvs)
