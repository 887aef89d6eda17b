"""Points as lines of text: .xyz, .pts and .csv. The first lines show how they are laid out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import TypedScale
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import Triangles, unit_vectors
from taichi_svo.formats.meshes.checks import report_left_out, truncated
from taichi_svo.formats.meshes.indexed import (
    VERTEX,
    Columns,
    IndexedMesh,
    attribute_table,
    position_table,
)
from taichi_svo.formats.text_blocks import decode_block, text_blocks

_SAMPLE_CHARACTERS, _MOST_TITLES = 1 << 16, 50
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE
)
# A spreadsheet's errors, such as #N/A and #DIV/0!, begin as comments do.
_CELL_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
_IS_DATA = re.compile(rf"\s*{_CELL_ERROR}|(?![\s,;|\"]*$|\s*(?:#|//|%))")
_NAMES = {
    "position": [
        ("x", "y", "z"),
        ("easting", "northing", "elevation"),
        ("points0", "points1", "points2"),
    ],
    "color": [("r", "g", "b"), ("red", "green", "blue"), ("rf", "gf", "bf")],
    "normal": [("nx", "ny", "nz"), ("normalx", "normaly", "normalz")],
}


@dataclass
class _Layout:
    separator: str | None  # None stands for any white space.
    has_decimal_commas: bool
    columns: dict[str, list[int]]  # by the keys of `_NAMES`
    titles: int  # lines before the first point
    width: int

    def table(self, path: Path, lines: Sequence[str], columns: Sequence[int]) -> Array:
        if damaged := next((line for line in lines if line.lstrip()[0] == "#"), None):
            raise _incomplete(path, damaged)
        lines = [line.replace(",", ".") for line in lines] if self.has_decimal_commas else lines
        try:
            return np.loadtxt(
                lines, delimiter=self.separator, quotechar='"', usecols=columns, ndmin=2
            )
        except ValueError:
            if len(lines) == 1:
                raise _incomplete(path, lines[0]) from None
        halves = lines[: len(lines) // 2], lines[len(lines) // 2 :]
        return np.vstack([self.table(path, half, columns) for half in halves])


class TextCloud(IndexedMesh):
    def __init__(self, path: Path, budget: Budget) -> None:
        super().__init__(path, budget, position_table(budget))
        texts, start = map(decode_block, text_blocks(path, budget.text_block)), ""
        while len(start) < _SAMPLE_CHARACTERS and (text := next(texts, None)):
            start += text
        layout = _layout_of(path, lines := start.split("\n"))
        self._tables = {kind: attribute_table(budget, 3) for kind in ("color", "normal")}
        self._scale, self.has_colors, announced = TypedScale(), "color" in layout.columns, 0
        # Each scan of a .pts begins with the number of its points.
        has_counts = path.suffix.lower() == ".pts" and any(map(_is_count, lines[: layout.titles]))
        first = [*filter(_is_count, lines[: layout.titles] * has_counts), *lines[layout.titles :]]
        for some in chain([first], (text.split("\n") for text in texts)):
            if has_counts:
                announced += sum(map(int, filter(_is_count, some)))
                some = [line for line in some if not _is_count(line)]
            self._add(path, layout, list(filter(_IS_DATA.match, some)))
        if announced > len(self.positions):
            raise truncated(path, f"{announced:,} points are announced")
        self._tables["color"] = self._tables["color"].mapped(self._scale.unit_colors)
        report_left_out(path, {"further columns": layout.width - 3 * len(layout.columns)})
        self.use_points()
        self.complete()

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        batch.colors, batch.corner_normals = (
            table.per_corner(columns[VERTEX], batch.positions) if len(table) else None
            for table in self._tables.values()
        )

    def _add(self, path: Path, layout: _Layout, lines: list[str]) -> None:
        if not lines:
            return
        table = layout.table(path, lines, list(chain(*layout.columns.values())))
        for kind, values in zip(layout.columns, np.hsplit(table, len(layout.columns)), strict=True):
            if kind == "position":
                self.positions.append(values)
            elif kind == "normal":
                self._tables[kind].append(unit_vectors(values))
            else:
                self._tables[kind].append(
                    self._scale.observed(values, np.uint16 if values.max() > 255 else np.float32)
                )


def _incomplete(path: Path, line: str) -> InputError:
    return InputError(
        f"{path}: the line {line[:60]!r} lacks a number that other points have. "
        "Write plain numbers, or export the file again if it is truncated."
    )


def _check_titles(path: Path, titles: Sequence[str], separator: str | None) -> None:
    """Refuse a damaged first point, which would otherwise pass for a title."""
    for line in filter(_IS_DATA.match, titles):
        words = [word for word in _fields(line, separator) if word]
        others = sum(not _NUMBER.fullmatch(word) for word in words)
        if not _is_count(line) and others <= (len(words) >= 3):
            raise _incomplete(path, line)


def _is_count(line: str) -> bool:
    return len(line) < 19 and line.strip().isdecimal()


def _fields(line: str, separator: str | None) -> list[str]:
    words = line.partition("#")[0].strip().rstrip(separator).split(separator)
    return [word.strip().strip('"') for word in words]


def _layout_of(path: Path, lines: list[str]) -> _Layout:
    for titles, line in enumerate(lines[:_MOST_TITLES]):
        for separator in (";", "|", "\t", None, ",") if _IS_DATA.match(line) else ():
            are_numbers = [bool(_NUMBER.fullmatch(word)) for word in _fields(line, separator)]
            header = next(
                (title for title in lines[:titles][::-1] if re.search(r"[a-zA-Z]", title)), ""
            )
            named = _named_columns(header, separator)
            if sum(are_numbers) >= 3 and (named or all(are_numbers)):
                sample = list(filter(_IS_DATA.match, lines[titles:][:1000]))
                _check_titles(path, lines[:titles], separator)
                has_commas = separator != "," and not any("." in row for row in sample)
                layout = _Layout(separator, has_commas, named, titles, len(are_numbers))
                if not named:
                    layout.columns = _guessed(layout.table(path, sample, range(layout.width)), path)
                return layout
    raise InputError(
        f"{path}: has no line of three numbers near its start. Give each point a line with its x, "
        "y and z, and name those columns in a header if there is text beside them."
    )


def _named_columns(header: str, separator: str | None) -> dict[str, list[int]]:
    """Find columns by their names, in any letter case and without units or punctuation."""
    plain = re.sub(r"\s*[(\[].*?[)\]]", "", header.lstrip("#/% \t")).lower()
    names = [re.sub(r"[^a-z0-9]", "", word) for word in _fields(plain, separator)]
    found = {
        kind: [names.index(name) for name in triple]
        for kind, spellings in _NAMES.items()
        for triple in spellings[::-1]
        if {*triple} <= {*names}
    }
    return found if "position" in found else {}


def _guessed(sample: Array, path: Path) -> dict[str, list[int]]:
    """After x, y and z may come an intensity, a colour, an alpha and a unit normal."""
    columns, rest = {"position": [0, 1, 2]}, list(range(3, sample.shape[1]))
    for triple in (rest[:3], rest[-3:]) if len(rest) >= 3 else ():
        values = sample[:, triple]
        is_unit = np.allclose(np.linalg.norm(values, axis=1), 1, atol=0.02)
        if is_unit and (values.min() < 0 or (values % 1).any() or len(rest) >= 6):
            columns["normal"], rest = triple, [column for column in rest if column not in triple]
            break
    if len(rest) == 4:
        last = sample[:, rest[3]]
        is_alpha = path.suffix.lower() != ".pts" and (
            np.isin(last, (1, 255)).all() or last.min() < 0
        )
        rest = rest[:3] if is_alpha else rest[1:]
    return columns | ({"color": rest} if len(rest) == 3 and sample[:, rest].min() >= 0 else {})
