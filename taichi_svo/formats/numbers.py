"""Numbers in text files."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.errors import InputError

_PIECE = 1 << 20  # characters split into words at once


def parse_numbers(path: Path, text: str) -> Array:
    """Parse every word of a text as a float64."""
    pieces, start = [np.empty(0)], 0
    while start < len(text):
        stop = text.find("\n", start + _PIECE) + 1 or len(text)
        words = text[start:stop].split()
        try:
            pieces.append(np.array(words, np.float64))
        except ValueError:
            word = next(word for word in words if not _is_number(word))
            hint = "Write decimals with a point." if "," in word else "Export the file again."
            raise InputError(f"{path}: {word[:30]!r} is not a number. {hint}") from None
        start = stop
    return np.concatenate(pieces)


def _is_number(word: str) -> bool:
    try:
        np.array([word], np.float64)
    except ValueError:
        return False
    return True


def whole_numbers(path: Path | str, values: Array, what: str) -> Array:
    """Convert values that must be whole numbers to int32 if they fit, and otherwise to int64."""
    with np.errstate(invalid="ignore"):
        narrow = values.astype(np.int32, copy=False)
    if narrow is values or (narrow == values).all():
        return narrow
    if values.dtype.kind == "f" and not ((np.abs(values) < 2**53) & (values == values // 1)).all():
        raise InputError(f"{path}: {what} is not a whole number. Export the file again.")
    return values.astype(np.int64)


def word_counts(lines: Sequence[str]) -> Array:
    return np.fromiter(map(len, map(str.split, lines)), np.int64, len(lines))


class NumberLines:
    """Lines of numbers that may differ in length. Messages number them from ``earlier`` + 1."""

    def __init__(
        self, path: Path, values: Array, lengths: Array, what: str, earlier: int = 0
    ) -> None:
        self._path, self._what, self._earlier = path, what, earlier
        self.values, self.lengths = values, lengths
        is_table = len(lengths) and lengths.min() == lengths.max()
        self._table = values.reshape(len(lengths), -1) if is_table else None

    @classmethod
    def parsed(cls, path: Path, lines: Sequence[str], what: str) -> "NumberLines":
        return cls(path, parse_numbers(path, "\n".join(lines)), word_counts(lines), what)

    @cached_property
    def starts(self) -> Array:
        starts: Array = np.cumsum(self.lengths) - self.lengths
        return starts

    def columns(self, first: int | Array, count: int, default: float | None = None) -> Array:
        """Return (lines, count) numbers from column ``first`` on. Short lines need a default."""
        table = self._table
        if table is not None and isinstance(first, int) and first + count <= table.shape[1]:
            return table[:, first : first + count]
        columns = np.reshape(first, (-1, 1)) + np.arange(count)
        present = columns < self.lengths[:, None]
        if default is None:
            self._require(present)
        values = np.append(self.values, default or 0)
        return values[np.where(present, self.starts[:, None] + columns, -1)]

    def counted_lists(self, column: int) -> tuple[Array, Array]:
        """Return the (sizes, indices) of the lists that follow a count in this column."""
        sizes = whole_numbers(self._path, self.columns(column, 1)[:, 0], "a corner count")
        self._require((sizes >= 0) & (sizes < self.lengths - column))
        if len(sizes) and sizes.min() == sizes.max():
            items = self.columns(column + 1, int(sizes[0]))
        else:
            items = self.values[np.repeat(self.starts + column + 1, sizes) + ranks_in_runs(sizes)]
        return sizes, whole_numbers(self._path, items, "a vertex index").reshape(-1)

    def _require(self, complete: Array) -> None:
        if not complete.all():
            number = self._earlier + np.argwhere(~complete)[0, 0] + 1
            raise InputError(
                f"{self._path}: {self._what} {number} has too few numbers. "
                "The file may be truncated; export it again."
            )
