"""The lines that matter in a text mesh, and the careful way to read them.

`scanner` reads large files with kernels instead, and comes back here for whatever those doubt.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError
from taichi_svo.formats.meshes.kernels.lines import CORNERS, NOTHING, NUMBERS, TEXT
from taichi_svo.formats.numbers import parse_numbers, word_counts

_FIELDS = 3  # of a corner at most: its vertex, its texture coordinate and its normal


@dataclass(frozen=True)
class Dialect:
    # Keywords, in lower case and of up to 8 letters, map to what follows them. Other lines
    # are passed over. With no keywords, every line that is not empty is numbers.
    roles: dict[str, int] = field(default_factory=dict)
    has_comments: bool = False  # from a # to the end of the line
    continues_lines: bool = False  # A line of numbers goes on after a final backslash.

    @cached_property
    def statement(self) -> re.Pattern[str]:
        keyword = rf"({'|'.join(self.roles)})(?!\S)" if self.roles else r"()(?=\S)"
        return re.compile(rf"^[^\S\n]*{keyword}(.*)", re.MULTILINE | re.IGNORECASE)

    @cached_property
    def continuation(self) -> re.Pattern[str]:
        keywords = "|".join(word for word, role in self.roles.items() if role in (NUMBERS, CORNERS))
        return re.compile(rf"^[ \t]*(?:{keywords})[ \t](?:[^#\n]*\\[ \t]*\n)+", re.M | re.I)


@dataclass
class Statements:
    """Consecutive lines of a file."""

    keywords: Array  # (lines,) the index of each line's keyword in its dialect
    lengths: Array  # (lines,) how many numbers each has
    fields: Array  # (lines,) for a line of corners, how many numbers make one; 0 stands for none
    values: Array  # the numbers of all lines, as float64
    texts: list[str]  # what follows the keyword, for each line of TEXT
    # This says what is wrong with a line. It then has no numbers; the format decides if it matters.
    faults: dict[int, InputError] = field(default_factory=dict)

    def numbers_after(self, keyword: int) -> "Statements":
        """Return the lines that have this keyword."""
        is_chosen = self.keywords == keyword
        chosen = np.flatnonzero(is_chosen)
        if len(chosen) == len(self.keywords):
            return self
        values = self.values[np.repeat(is_chosen, self.lengths)] if len(chosen) else self.values[:0]
        own_faults = ((line, error) for line, error in self.faults.items() if is_chosen[line])
        faults = {int(np.searchsorted(chosen, line)): error for line, error in own_faults}
        return Statements(
            self.keywords[chosen], self.lengths[chosen], self.fields[chosen], values, [], faults
        )

    def between(self, start: int, stop: int) -> "Statements":
        """Return the lines from ``start`` up to ``stop``, without their texts."""
        lines = slice(start, stop)
        lengths, first = self.lengths[lines], int(self.lengths[:start].sum())
        faults = {n - start: error for n, error in self.faults.items() if start <= n < stop}
        values = self.values[first : first + int(lengths.sum())]
        return Statements(self.keywords[lines], lengths, self.fields[lines], values, [], faults)

    def checked(self) -> "Statements":
        if self.faults:
            raise self.faults[min(self.faults)]
        return self


def read_carefully(path: Path, text: str, dialect: Dialect) -> Statements:
    """Read the statements of a text without kernels. Its lines must end in ``\\n``."""
    if dialect.continues_lines and "\\" in text:
        text = dialect.continuation.sub(lambda m: re.sub(r"\\[ \t]*\n", " ", m.group()), text)
    if dialect.has_comments and not dialect.roles:
        text = re.sub(r"#.*", "", text)
    found = np.array(dialect.statement.findall(text), object).reshape(-1, 2)
    index_of = {keyword: index for index, keyword in enumerate(dialect.roles or [""])}
    keywords = np.array([index_of.get(word.casefold(), 0) for word in found[:, 0]], np.int32)
    roles, rests = np.array([*dialect.roles.values()] or [NUMBERS])[keywords], found[:, 1]
    texts = rests[roles == TEXT].tolist()
    rests[(roles == TEXT) | (roles == NOTHING)] = ""
    if dialect.has_comments and len(rests):
        rests[:] = re.sub(r"#.*", "", "\n".join(rests)).split("\n")

    fields, faults = np.ones(len(rests), np.int32), {}
    for line in np.flatnonzero(roles == CORNERS).tolist() if "/" in text else ():
        try:
            rests[line], fields[line] = _as_numbers(path, rests[line])
        except InputError as error:
            rests[line], faults[line] = "", error
    try:
        values = parse_numbers(path, "\n".join(rests))
    except InputError:
        for line, rest in enumerate(rests):
            try:
                parse_numbers(path, rest)
            except InputError as error:
                rests[line], faults[line] = "", error
        values = parse_numbers(path, "\n".join(rests))
    return Statements(keywords, word_counts(rests.tolist()), fields, values, texts, faults)


def _as_numbers(path: Path, corners: str) -> tuple[str, int]:
    """Return plain numbers and the count per corner: ``1//3 2/4`` gives ``1 0 3 2 4 0`` and 3."""
    words = corners.split()
    slashes = list(map(str.count, words, repeat("/")))
    most = max(slashes, default=0)
    if most >= _FIELDS or any(word[0] == "/" for word in words):
        raise InputError(f"{path}: a face corner is not v, v/t, v//n or v/t/n. Export it again.")
    padded = (word + "/" * (most - count) for word, count in zip(words, slashes, strict=True))
    spaced = " ".join(padded) + " "
    return spaced.replace("//", "/0/").replace("/ ", "/0 ").replace("/", " "), most + 1
