"""The header of a PLY file, and the numbers that follow it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError, reading
from taichi_svo.formats.meshes.checks import truncated
from taichi_svo.formats.meshes.scanner import scan
from taichi_svo.formats.meshes.statements import Dialect
from taichi_svo.formats.text import decode, wide_encoding
from taichi_svo.formats.text_blocks import decode_block, encode_block, text_blocks
from taichi_svo.storage.records import RecordFile
from taichi_svo.storage.row_table import RowTable

_TYPE_NAMES = {
    "i1": ("char", "int8"),
    "u1": ("uchar", "uint8"),
    "i2": ("short", "int16"),
    "u2": ("ushort", "uint16"),
    "i4": ("int", "int32"),
    "u4": ("uint", "uint32"),
    "i8": ("int64",),
    "u8": ("uint64",),
    "f4": ("float", "float32"),
    "f8": ("double", "float64"),
}
_TYPES = {name: code for code, names in _TYPE_NAMES.items() for name in names}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_END = r"(?i)(?<=[\r\n])[ \t]*end_header[ \t]*(\r\n|\n|\r|$)"
_MAX_HEADER_BYTES = 1 << 20


@dataclass(frozen=True)
class Property:
    name: str
    declared: np.dtype[np.generic]
    stored: np.dtype[np.generic]
    count_type: np.dtype[np.generic] | None  # for a list


@dataclass
class Element:
    name: str
    count: int
    properties: list[Property] = field(default_factory=list)

    def find(self, *names: str) -> Property | None:
        return next((p for name in names for p in self.properties if p.name == name), None)

    @property
    def least_record_size(self) -> int:
        return sum((p.count_type or p.stored).itemsize for p in self.properties)


@dataclass
class Body:
    """The bytes after the header. Text is parsed first, so that every number is a float64."""

    path: Path
    size: int
    read: Callable[[int, int], Array]


@dataclass
class Header:
    elements: list[Element]
    texture_files: list[str]
    body: Body


def read_header(path: Path, budget: Budget) -> Header:
    with reading(path), path.open("rb") as file:
        start, size = file.read(_MAX_HEADER_BYTES), path.stat().st_size
    end = None if wide_encoding(start) else re.search(_END.encode(), start)
    text = decode(start[: end.end()] if end else start)
    if not text.lstrip().lower().startswith("ply"):
        raise InputError(f"{path}: does not start with 'ply'. Check its extension.")
    text_end = re.search(_END, text)
    if text_end is None:
        raise truncated(path, "'end_header' is missing")
    lines = text[: text_end.start()].split("\n")
    form = next(
        (w[1] for w in map(str.split, map(str.lower, lines)) if w[1:] and w[0] == "format"), ""
    )
    if form not in _BYTE_ORDERS or (end is None and form != "ascii"):
        raise InputError(f"{path}: the format line is missing or unknown. Export the file again.")
    elements = _elements(path, lines, _BYTE_ORDERS[form])

    if form == "ascii" or end is None:
        body = _text_body(path, budget)
    else:
        # In a header of bare CRs, a following LF is data.
        offset = end.end() - (end[1] == b"\r\n" and b"\n" not in start[: end.start()])
        body = Body(path, size - offset, RecordFile(path, "u1", size - offset, offset).read)
    if sum(element.count * element.least_record_size for element in elements) > body.size:
        counts = ", ".join(f"{element.count:,} {element.name}" for element in elements)
        raise truncated(path, f"it is too short for {counts[:100]}")
    named = (re.match(r"\s*comment\s+texturefile\s+(.+)", line, re.IGNORECASE) for line in lines)
    return Header(elements, [match[1].strip() for match in named if match], body)


def _text_body(path: Path, budget: Budget) -> Body:
    def after_header() -> Iterator[bytes]:
        # Line ends mean nothing in the body, and a file may well do without them.
        blocks, text = text_blocks(path, budget.text_block, words_suffice=True), ""
        while not (end := re.search(_END, text)):
            text += decode_block(next(blocks))
        yield encode_block(text[end.end() :] + "\n")
        yield from blocks

    data = RowTable(1, np.uint8, budget, budget.spool)
    for statements in scan(path, Dialect(), budget, after_header()):
        data.append(statements.checked().values.view(np.uint8)[:, None])
    return Body(path, len(data), lambda first, stop: data.read(slice(first, stop)).reshape(-1))


def _elements(path: Path, lines: list[str], byte_order: str) -> list[Element]:
    def stored(name: str) -> np.dtype[np.generic]:
        code = _TYPES[name]
        return np.dtype(byte_order + code if byte_order else "f8")

    elements: list[Element] = []
    for line in lines:
        try:
            match line.lower().split():
                case ["element", name, count]:
                    if int(count) < 0:
                        raise ValueError
                    elements.append(Element(name, int(count)))
                case ["property", "list", count, kind, name]:
                    found = Property(name, np.dtype(_TYPES[kind]), stored(kind), stored(count))
                    elements[-1].properties.append(found)
                case ["property", kind, name]:
                    found = Property(name, np.dtype(_TYPES[kind]), stored(kind), None)
                    elements[-1].properties.append(found)
                case ["element" | "property", *_]:
                    raise ValueError
        except (ValueError, KeyError, IndexError):
            raise InputError(
                f"{path}: the header line {line.strip()[:60]!r} is not valid PLY. Correct it."
            ) from None
    return elements
