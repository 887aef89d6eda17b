"""A streaming reader of Wavefront OBJ."""

import re
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import InputError, notice, warn
from taichi_svo.core.mesh import PerCorner, Triangles, unit_vectors
from taichi_svo.formats.meshes import mtl
from taichi_svo.formats.meshes.checks import check_indices, report_left_out, truncated
from taichi_svo.formats.meshes.indexed import (
    VERTEX,
    Columns,
    IndexedMesh,
    TextColors,
    attribute_table,
    position_table,
)
from taichi_svo.formats.meshes.kernels.lines import CORNERS, NOTHING, NUMBERS, TEXT
from taichi_svo.formats.meshes.materials import Material, TextureSet, apply_materials, shows_image
from taichi_svo.formats.meshes.scanner import scan
from taichi_svo.formats.meshes.statements import Dialect, Statements
from taichi_svo.formats.numbers import NumberLines, whole_numbers
from taichi_svo.formats.text_blocks import text_blocks

_DIALECT = Dialect(
    {
        "v": NUMBERS,
        "vt": NUMBERS,
        "vn": NUMBERS,
        "f": CORNERS,
        "l": NOTHING,
        "p": NOTHING,
        **dict.fromkeys(("usemtl", "mtllib", "o", "g"), TEXT),
    },
    has_comments=True,
    continues_lines=True,
)
_V, _VT, _VN, _F, _LINE, _POINT, _USEMTL, _MTLLIB, _OBJECT, _GROUP = range(len(_DIALECT.roles))
_POLYPAINT = re.compile(rb"#MRGB((?:[ \t]*[0-9a-fA-F]{8})+)[ \t]*[\r\n]")


class _Naming:
    """The lines of a keyword that name the faces after them. Names count from 1, and 0 is none."""

    def __init__(self, keyword: int) -> None:
        self.column, self.numbers = f"names {keyword}", dict[str, int]()
        self._keyword, self._current = keyword, 0

    def of_faces(self, statements: Statements) -> Columns:
        """Return the number of each face in these lines, or nothing until there is a name."""
        names = (mtl.without_comment(text) for text in _texts(statements, self._keyword))
        numbers = [
            self._current,
            *(self.numbers.setdefault(n, len(self.numbers) + 1) for n in names),
        ]
        self._current, keywords = numbers[-1], statements.keywords
        if not self._current:
            return {}
        changes_before = (
            np.cumsum(keywords == self._keyword)[keywords == _F]
            if numbers[1:]
            else np.zeros(np.count_nonzero(keywords == _F), np.intp)
        )
        return {self.column: np.array(numbers, np.int32)[changes_before]}


def _texts(statements: Statements, keyword: int) -> list[str]:
    keywords = (
        statements.keywords[statements.keywords >= _USEMTL].tolist() if statements.texts else []
    )
    return [text for own, text in zip(keywords, statements.texts, strict=True) if own == keyword]


class _CornerTable:
    """The ``vt`` or ``vn`` lines. Row 0 is NaN, for corners without one: indices count from 1."""

    def __init__(self, keyword: int, what: str, width: int, budget: Budget) -> None:
        self.keyword, self.what, self._width = keyword, what, width
        self.rows = attribute_table(budget, width)
        self._append(np.full((1, width), np.nan))
        self._fault: InputError | None = None
        self._lowest = self._highest = 0  # of the indices that faces name

    def add_lines(self, path: Path, statements: Statements) -> None:
        lines = statements.numbers_after(self.keyword)
        self._fault = self._fault or next(iter(lines.faults.values()), None)
        numbers = NumberLines(path, lines.values, lines.lengths, self.what)
        self._append(numbers.columns(0, self._width, 0))

    def note(self, indices: Array) -> None:
        self._lowest = min(self._lowest, int(indices.min(initial=0)))
        self._highest = max(self._highest, int(indices.max(initial=0)))

    def is_used(self, path: Path) -> bool:
        """Return whether faces use this table. Only then are its faults raised."""
        if len(self.rows) == 1 or not (self._lowest or self._highest):
            return False
        extremes = np.array([self._lowest, max(self._highest - 1, 0)])
        check_indices(path, extremes, len(self.rows) - 1, self.what)
        if self._fault:
            raise self._fault
        return True

    def _append(self, values: Array) -> None:
        with np.errstate(over="ignore"):
            rows = values.astype(np.float32)
        self.rows.append(unit_vectors(rows) if self.keyword == _VN else rows)


class ObjMesh(IndexedMesh):
    def __init__(self, path: Path, budget: Budget) -> None:
        super().__init__(path, budget, position_table(budget))
        self._path, self._own_colors = path, TextColors(budget)
        self._uvs = _CornerTable(_VT, "texture coordinate", 2, budget)
        self._normals = _CornerTable(_VN, "normal", 3, budget)
        self._libraries: list[str] = []
        self._namings = self._usemtl, objects, groups = [
            _Naming(n) for n in (_USEMTL, _OBJECT, _GROUP)
        ]
        self._last_size, self._least_material = -1, 1
        self._polypaint, others = attribute_table(budget, 3), 0
        blocks = map(self._with_polypaint, text_blocks(path, budget.text_block))
        for statements in scan(path, _DIALECT, budget, blocks):
            others += int(np.count_nonzero(np.isin(statements.keywords, (_LINE, _POINT))))
            self._add_faces(statements)  # Faces go first: they count back from their own line.
            self._add_vertices(statements)
        if self._last_size < 0 and len(self.positions):
            notice(
                f"{path}: has no faces, so its {len(self.positions):,} vertices are read as points."
            )
            self.use_points()
            self._least_material = 0
        elif 0 <= self._last_size < 3:
            raise truncated(path, "the last face has fewer than three corners")
        else:
            report_left_out(path, {"lines and points": others})
        self.complete()
        self.has_uvs, self.has_normals = self._uvs.is_used(path), self._normals.is_used(path)

        textures = TextureSet(path, budget)
        self._parts = objects if len(objects.numbers) > 1 or not groups.numbers else groups
        self.part_names, names = ["", *self._parts.numbers], list(self._usemtl.numbers)
        materials = mtl.read_materials(path, self._libraries, names, textures)
        self._materials = [m or Material() for m in (None, *materials)] if any(materials) else []
        self.material_names = ["", *names][self._least_material :]
        self._colors = self._own_colors.table(len(self.positions), keep_gaps=bool(self._materials))
        if self._colors is None and len(self._polypaint) == len(self.positions):
            self._colors = self._polypaint
        elif self._colors is None and len(self._polypaint):
            warn(
                f"{path}: #MRGB has {len(self._polypaint):,} colours for "
                f"{len(self.positions):,} vertices, and is ignored."
            )
        self.files, self.textures = textures.files, textures.textures
        self.has_colors = bool(self._materials) or self._colors is not None

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        if self.has_normals:
            batch.corner_normals = self._normals.rows.per_corner(columns[self._normals.what])
        if self.has_uvs:
            batch.uvs = self._uvs.rows.per_corner(columns[self._uvs.what])
        if self._colors is not None:
            batch.colors = self._colors.per_corner(columns[VERTEX], batch.positions)
        numbers = columns.get(self._usemtl.column, np.zeros(len(batch), np.int32))
        batch.materials = numbers - self._least_material
        batch.parts = columns.get(self._parts.column)
        if self._materials:
            uvs = batch.uvs.expanded() if batch.uvs else None
            colors, ids, placed = apply_materials(self._materials, self.textures, numbers, uvs)
            batch.texture_ids = ids
            if placed is not None and placed is not uvs:
                batch.uvs = PerCorner.of(placed)
            if batch.colors:  # A vertex's colour outranks its material's, but not a texture.
                own = batch.colors.expanded()
                is_plain = ~shows_image(self.textures, ids)[:, None, None]
                colors = np.where(is_plain & ~np.isnan(own), own, colors)
            batch.colors = PerCorner.of(colors)

    def _with_polypaint(self, block: bytes) -> bytes:
        """Keep the colours that ZBrush writes in comments: a mask, red, green and blue in hex."""
        if b"#MRGB" in block:
            digits = b"".join(b"".join(_POLYPAINT.findall(block)).split()).decode()
            rows = np.frombuffer(bytes.fromhex(digits), np.uint8).reshape(-1, 4)
            self._polypaint.append(unit_colors(rows[:, 1:]))
        return block

    def _add_vertices(self, statements: Statements) -> None:
        found, first = statements.numbers_after(_V).checked(), len(self.positions)
        lines = NumberLines(self._path, found.values, found.lengths, "vertex", first)
        self.positions.append(lines.columns(0, 3))
        # Seven numbers are x y z r g b a far more often than x y z w r g b.
        if (is_colored := lines.lengths >= 6).any():
            self._own_colors.add(first, lines.columns(3, 3, np.nan), is_colored)
        self._uvs.add_lines(self._path, statements)
        self._normals.add_lines(self._path, statements)

    def _add_faces(self, statements: Statements) -> None:
        self._libraries += map(mtl.without_comment, _texts(statements, _MTLLIB))
        named = {k: v for naming in self._namings for k, v in naming.of_faces(statements).items()}
        materials, lines = named.get(self._usemtl.column), statements.numbers_after(_F).checked()
        if not len(lines.lengths):
            return
        sizes = lines.lengths
        if lines.fields.max() > 1:
            sizes = sizes // np.maximum(lines.fields, 1)
        values = whole_numbers(self._path, lines.values, "a vertex index")
        written = _corner_fields(values, lines.fields, sizes)

        def counted_from_one(field: int, keyword: int, earlier: int) -> Array:
            """Resolve negative indices, which count back from their line; -1 is out of range."""
            indices = written[:, field]
            if indices.min(initial=0) >= 0:
                return indices
            seen = earlier + np.cumsum(statements.keywords == keyword)[statements.keywords == _F]
            forward = indices + np.repeat(seen, sizes) + 1
            return np.where(indices >= 0, indices, np.where(forward > 0, forward, -1))

        per_corner = {VERTEX: counted_from_one(0, _V, len(self.positions)) - 1}
        tables = (self._uvs, self._normals)[: written.shape[1] - 1]
        for field, table in enumerate(tables, 1):
            indices = counted_from_one(field, table.keyword, len(table.rows) - 1)
            if indices.any():
                table.note(indices)
                per_corner[table.what] = indices
        self.faces.add(sizes, per_corner, named)
        self._last_size = int(sizes[-1])
        if materials is None or not materials[0]:
            self._least_material = 0


def _corner_fields(values: Array, fields: Array, sizes: Array) -> Array:
    """Return (corners, up to 3) vertex, texture and normal indices as written, with 0 for none."""
    most = max(1, int(fields.max()))
    if fields.min() == most:
        return values.reshape(-1, most)
    widths = np.repeat(fields, sizes)
    written = np.zeros((len(widths), most), values.dtype)
    written[np.repeat(np.arange(len(widths)), widths), ranks_in_runs(widths)] = values
    return written
