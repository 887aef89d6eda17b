"""A streaming reader of STL. Stored normals are ignored, since many are wrong."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import reading
from taichi_svo.core.mesh import Bounds, Mesh, PerCorner, Triangles
from taichi_svo.formats.meshes.checks import no_faces, truncated
from taichi_svo.formats.meshes.indexed import VERTEX, Columns, IndexedMesh, position_table
from taichi_svo.formats.meshes.kernels.lines import NOTHING, NUMBERS, TEXT
from taichi_svo.formats.meshes.loaded import flat_colors
from taichi_svo.formats.meshes.scanner import scan
from taichi_svo.formats.meshes.statements import Dialect
from taichi_svo.formats.numbers import NumberLines
from taichi_svo.formats.text import decode
from taichi_svo.formats.text_blocks import decode_block, text_blocks
from taichi_svo.storage.records import RecordFile

_HEADER_BYTES = 84
_TOP_BIT = 1 << 15  # of a facet's attribute
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_DIALECT = Dialect({"vertex": NUMBERS, "endloop": NOTHING, "endsolid": NOTHING, "solid": TEXT})
_VERTEX, _END_OF_LOOP, _END_OF_SOLID, _SOLID = range(len(_DIALECT.roles))
# This matches the same two ends in the other spellings that some exporters use.
_ANY_END = re.compile(r"^[^\S\n]*end\s?(loop)|end\s?solid", re.MULTILINE | re.IGNORECASE)


def read(path: Path, budget: Budget) -> Mesh:
    with reading(path), path.open("rb") as file:
        start, size = file.read(4096), path.stat().st_size
    count = int.from_bytes(start[80:_HEADER_BYTES], "little")
    spare = size - _HEADER_BYTES - count * _FACET.itemsize
    # Binary files may start with "solid" too, so the size decides first.
    text = decode(start).lower()
    if spare != 0 and "\0" not in text and (text.lstrip().startswith("solid") or "facet" in text):
        return TextStl(path, budget)
    if not 0 <= spare < _FACET.itemsize:
        raise truncated(path, f"{count:,} triangles are announced in {size:,} bytes")
    return BinaryStl(path, start[:80], count, budget)


class BinaryStl(Mesh):
    def __init__(self, path: Path, header: bytes, count: int, budget: Budget) -> None:
        if not count:
            raise no_faces(path)
        self.name, self.triangle_count = str(path), count
        self.files: Sequence[Path] = [path]
        self._facets = RecordFile(path, _FACET, count, _HEADER_BYTES)
        self.box = Bounds(path)
        bits_in_use = 0
        for span in spans(count, budget.batch_triangles):
            facets = self._facets.read(span.start, span.stop)
            self.box.add(facets["corners"].copy())
            bits_in_use |= int(np.bitwise_or.reduce(facets["attribute"]))
        named = re.search(rb"COLOR=(...)", header, re.DOTALL)
        self._model_color = np.frombuffer(named[1], np.uint8) if named else None
        self._has_facet_colors = bool(bits_in_use if named else bits_in_use & _TOP_BIT)
        self.has_colors = bool(named) or self._has_facet_colors

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for span in spans(self.triangle_count, size):
            facets = self._facets.read(span.start, span.stop)
            batch = Triangles(PerCorner.of(facets["corners"].copy()))
            if attributes and self.has_colors:
                batch.colors = PerCorner.of(flat_colors(self._colors(facets["attribute"])))
            yield batch

    def _colors(self, words: Array) -> Array:
        """Decode facet colours, which have five bits a component, in one of two dialects.

        header         lowest bits  the top bit is set
        has "COLOR="   red          if the header's colour applies instead (Materialise Magics)
        otherwise      blue         if the facet has a colour at all (VisCAM and SolidView)
        """
        own = ((words[:, None] >> np.array([0, 5, 10])) & 31).astype(np.float32) / 31
        is_marked = (words >= _TOP_BIT)[:, None]
        if self._model_color is None:
            return np.where(is_marked, own[:, ::-1], np.float32(1))
        takes_model_color = is_marked | (not self._has_facet_colors)
        return np.where(takes_model_color, unit_colors(self._model_color), own)


class TextStl(IndexedMesh):
    def __init__(self, path: Path, budget: Budget) -> None:
        super().__init__(path, budget, position_table(budget))
        loops, is_ended, names = 0, False, [""]
        self._solid_starts: list[int] = []  # the first vertex of each
        for statements in scan(path, _DIALECT, budget):
            before = len(self.positions) + np.cumsum(statements.keywords == _VERTEX)
            self._solid_starts += before[statements.keywords == _SOLID].tolist()
            names += map(str.strip, statements.texts)
            found = statements.numbers_after(_VERTEX).checked()
            lines = NumberLines(path, found.values, found.lengths, "vertex", len(self.positions))
            self.positions.append(lines.columns(0, 3))
            loops += int(np.count_nonzero(statements.keywords == _END_OF_LOOP))
            if len(statements.keywords):
                is_ended = statements.keywords[-1] == _END_OF_SOLID
        if len(self.positions) != 3 * loops or not is_ended:
            loops, is_ended = _ends_in_any_spelling(path, budget)
        if len(self.positions) != 3 * loops or not is_ended:
            raise truncated(path, "a facet is incomplete, or 'endsolid' is missing")
        self.use_triples()
        self.complete()
        self.part_names = names

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        batch.parts = np.searchsorted(self._solid_starts, columns[VERTEX][:, 0], "right")


def _ends_in_any_spelling(path: Path, budget: Budget) -> tuple[int, bool]:
    """Return the number of loops, and whether a solid ends after the last one."""
    loops, is_ended = 0, False
    for block in text_blocks(path, budget.text_block):
        if ends := _ANY_END.findall(decode_block(block)):
            loops, is_ended = loops + len(ends) - ends.count(""), not ends[-1]
    return loops, is_ended
