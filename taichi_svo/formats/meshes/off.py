"""A streaming reader of Geomview's OFF, with its ST, C and N prefixes."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import UntypedScale
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import PerCorner, Triangles, unit_vectors
from taichi_svo.formats.meshes.checks import no_faces, truncated
from taichi_svo.formats.meshes.indexed import (
    VERTEX,
    Columns,
    IndexedMesh,
    TextColors,
    attribute_table,
    position_table,
)
from taichi_svo.formats.meshes.loaded import flat_colors
from taichi_svo.formats.meshes.scanner import scan
from taichi_svo.formats.meshes.statements import Dialect, Statements
from taichi_svo.formats.numbers import NumberLines
from taichi_svo.formats.text_blocks import decode_block, encode_block, text_blocks

# The keyword is optional, and some exporters put no space after it.
_HEADER = re.compile(
    r"\s*(?:(ST)?(C)?(N)?OFF\s*)?([0-9]{1,18})\s+([0-9]{1,18})(?![^\s])[ \t]*[0-9]*[ \t]*$",
    re.IGNORECASE | re.MULTILINE,
)
_LONGEST_HEADER = 200  # without its comments and white space
_FACE_COLOR = "face colour"


def _header_and_body(path: Path, budget: Budget) -> tuple[re.Match[str], Iterator[bytes]]:
    blocks, text = text_blocks(path, budget.text_block), ""
    for block in blocks:
        text = (text + re.sub(r"#.*", "", decode_block(block))).lstrip()
        if len(text.split(None, _LONGEST_HEADER)) > _LONGEST_HEADER:
            break
    if (header := _HEADER.match(text)) is None:
        raise InputError(f"{path}: has no header of a 3-D text OFF. Export the file again.")
    return header, chain([encode_block(text[header.end() :])], blocks)


def _rejoined(pieces: Iterable[Statements], vertex_count: int) -> Iterator[Statements]:
    """Join each line that is too short for its vertex or face to those that follow it."""
    held, done = np.empty(0), 0
    for piece in pieces:
        starts, is_vertex = (
            np.cumsum(piece.lengths) - piece.lengths,
            done + np.arange(len(piece.lengths)) < vertex_count,
        )
        needed = np.where(is_vertex, 3, 1 + np.append(piece.values, 0)[starts])
        if len(held) or (piece.lengths < needed).any():
            values, start, lengths, faults = np.append(held, piece.values), 0, list[int](), {}
            for line, stop in enumerate((len(held) + starts + piece.lengths).tolist()):
                if line in piece.faults:
                    faults[len(lengths)] = piece.faults[line]
                elif stop - start < (
                    3 if done + len(lengths) < vertex_count else 1 + values[start]
                ):
                    continue
                lengths.append(stop - start)
                start = stop
            held, plain = values[start:], np.ones(len(lengths), np.int32)
            piece = Statements(
                0 * plain, np.array(lengths, np.int64), plain, values[:start], [], faults
            )
        done += len(piece.lengths)
        yield piece


class OffMesh(IndexedMesh):
    def __init__(self, path: Path, budget: Budget) -> None:
        super().__init__(path, budget, position_table(budget))
        header, body = _header_and_body(path, budget)
        self.has_uvs, self._has_vertex_colors, self.has_normals = map(bool, header.groups()[:3])
        vertex_count, face_count = int(header[4]), int(header[5])
        if not face_count:
            raise no_faces(path)
        self._path, self._face_scale = path, UntypedScale()
        self._normals, self._uvs = attribute_table(budget, 3), attribute_table(budget, 2)
        self._own_colors = TextColors(budget)
        done = 0  # lines
        for statements in _rejoined(
            scan(path, Dialect(has_comments=True), budget, body), vertex_count
        ):
            vertices_left = max(0, vertex_count - done)
            lines_left = max(0, vertex_count + face_count - done)  # Later lines are ignored.
            self._add_vertices(statements.between(0, vertices_left).checked())
            faces = statements.between(vertices_left, lines_left).checked()
            self._add_faces(faces, first=max(0, done - vertex_count))
            done += len(statements.lengths)
        if done < vertex_count + face_count:
            counts = f"{vertex_count:,} vertices and {face_count:,} faces"
            raise truncated(path, f"{counts} are announced")
        self.complete()
        self._colors = self._own_colors.table(vertex_count)
        self.has_colors = self._has_vertex_colors or self.faces.has(_FACE_COLOR)

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        if self.has_normals:
            batch.corner_normals = self._normals.per_corner(columns[VERTEX], batch.positions)
        if self.has_uvs:
            batch.uvs = self._uvs.per_corner(columns[VERTEX], batch.positions)
        if self._colors is not None:
            batch.colors = self._colors.per_corner(columns[VERTEX], batch.positions)
        elif _FACE_COLOR in columns:
            face_colors = self._face_scale.unit_colors(columns[_FACE_COLOR])
            batch.colors = PerCorner.of(flat_colors(face_colors))

    def _add_vertices(self, found: Statements) -> None:
        first = len(self.positions)
        lines = NumberLines(self._path, found.values, found.lengths, "vertex", first)
        self.positions.append(lines.columns(0, 3))
        if self.has_normals:
            self._normals.append(unit_vectors(lines.columns(3, 3)))
        if self.has_uvs:
            self._uvs.append(lines.columns(np.maximum(lines.lengths - 2, 3), 2))
        if self._has_vertex_colors:
            colors = lines.columns(6 if self.has_normals else 3, 3, np.nan)
            self._own_colors.add(first, colors, np.ones(len(colors), bool))

    def _add_faces(self, found: Statements, first: int) -> None:
        lines = NumberLines(self._path, found.values, found.lengths, "face", first)
        sizes, indices = lines.counted_lists(0)
        is_colored = lines.lengths >= sizes + 4  # A single number is a colour-map index.
        per_face = {}
        if is_colored.any() and not self._has_vertex_colors:
            colors = np.where(is_colored[:, None], lines.columns(sizes + 1, 3, np.nan), np.nan)
            self._face_scale.observe(colors)
            per_face[_FACE_COLOR] = colors
        self.faces.add(sizes, {VERTEX: indices}, per_face)
