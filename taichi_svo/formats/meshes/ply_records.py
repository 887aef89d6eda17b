"""Read a PLY's header, and then its elements' records in blocks, whatever lists they hold."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError, reading
from taichi_svo.formats.meshes.checks import truncated
from taichi_svo.formats.meshes.scanner import scan
from taichi_svo.formats.meshes.statements import Dialect
from taichi_svo.formats.numbers import whole_numbers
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
_STRIP_END = -1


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
    statements = (line.lower().split() for line in lines)
    form = next((words[1] for words in statements if words[1:] and words[0] == "format"), "")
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


@dataclass
class Block:
    """Consecutive records. A list property has its items joined, and their ``sizes``."""

    count: int
    stop: int  # byte offset in the body
    values: dict[str, Array] = field(default_factory=dict)
    sizes: dict[str, Array] = field(default_factory=dict)


def blocks(body: Body, element: Element, start: int, block_bytes: int) -> Iterator[Block]:
    remaining, size = element.count if element.properties else 0, block_bytes
    while remaining:
        data = body.read(start, min(body.size, start + size))
        block = _uniform_block(data, element, remaining) or _mixed_block(data, element, remaining)
        if block is None and start + size >= body.size:
            raise truncated(body.path, f"it ends within its {element.name} list")
        size = block_bytes if block else 2 * size
        if block:
            block.stop = start = start + block.stop
            remaining -= block.count
            yield block


def _at(data: Array, dtype: np.dtype[np.generic], positions: Array) -> Array:
    """Return the values that start at these byte positions, whether aligned or not."""
    shape = (max(0, len(data) - dtype.itemsize + 1),)
    values: Array = np.ndarray(shape, dtype, data.data, strides=(1,))[positions]
    return values


def _walk(data: Array, element: Element, starts: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    """Return each record's end (past the data if invalid), and each property's (start, size)."""
    position, places = starts.astype(np.int64), []
    beyond = len(data) + 1
    for prop in element.properties:
        sizes = np.ones(len(starts), np.int64)
        if prop.count_type is not None:
            sizes *= beyond
            inside = np.flatnonzero(position + prop.count_type.itemsize < beyond)
            counts = _at(data, prop.count_type, position[inside])
            with np.errstate(invalid="ignore"):
                valid = (counts >= 0) & (counts.astype(float) < beyond) & (counts == counts // 1)
            sizes[inside[valid]] = counts[valid]
            position = position + prop.count_type.itemsize
        places.append((position, sizes))
        position = np.minimum(position + sizes * prop.stored.itemsize, beyond)
    return position, places


def _uniform_block(data: Array, element: Element, limit: int) -> Block | None:
    """Read records that are all laid out like the first, as is usual, or else return None."""
    ends, places = _walk(data, element, np.zeros(1, np.int64))
    stride = int(ends[0])
    count = min(limit, len(data) // stride)
    if not count:
        return None
    block = Block(count, count * stride)
    records = data[: block.stop].reshape(count, stride)
    for prop, ((start,), (size,)) in zip(element.properties, places, strict=True):
        if prop.count_type is not None:
            counts = records[:, start - prop.count_type.itemsize : start].view(prop.count_type)
            if (counts != size).any():
                return None
            block.sizes[prop.name] = np.full(count, size, np.int32)
        values = records[:, start : start + size * prop.stored.itemsize]
        if size > 1:  # NumPy copies much faster if each record's list is one item.
            values = values.view((np.void, values.shape[1])).copy()
        block.values[prop.name] = values.view(prop.stored).reshape(-1)
    return block


def _mixed_block(data: Array, element: Element, limit: int) -> Block | None:
    """Read uneven records: find the end for every possible start, and chain those by doubling."""
    sizes = [t.itemsize for p in element.properties for t in (p.stored, p.count_type or p.stored)]
    unit = int(np.gcd.reduce(sizes))
    beyond = len(data) // unit + 1
    ends, _ = _walk(data, element, np.arange(beyond + 1) * unit)
    jumps = np.where(ends > len(data), beyond, ends // unit)
    starts = np.zeros(1, np.int64)
    while starts[-1] != beyond and len(starts) <= limit:
        starts = np.concatenate([starts, jumps[starts]])
        jumps = jumps[jumps]
    starts = starts[starts != beyond][: limit + 1] * unit
    if len(starts) < 2:
        return None
    block = Block(len(starts) - 1, int(starts[-1]))
    _, places = _walk(data, element, starts[:-1])
    for prop, (positions, counts) in zip(element.properties, places, strict=True):
        items = np.repeat(positions, counts) + ranks_in_runs(counts) * prop.stored.itemsize
        block.values[prop.name] = _at(data, prop.stored, items)
        if prop.count_type is not None:
            block.sizes[prop.name] = counts
    return block


def strip_blocks(body: Body, element: Element, start: int, block_bytes: int) -> Iterator[Block]:
    """Yield triangle strips as blocks of triangles, in pieces: one list may be the whole mesh."""
    prop = element.properties[0] if len(element.properties) == 1 else None
    if prop is None or prop.count_type is None:
        raise InputError(f"{body.path}: tristrips must hold one list and nothing else.")
    item = prop.stored.itemsize
    for _ in range(element.count):
        first = start + prop.count_type.itemsize
        count = -1
        if first <= body.size:
            stated = body.read(start, first).view(prop.count_type)
            count = int(whole_numbers(body.path, stated, "a strip's length")[0])
        start = first + count * item
        if count < 0 or start > body.size:
            raise truncated(body.path, "it ends within its triangle strips")
        carried, length = np.full(2, _STRIP_END), 0
        for span in spans(count, max(1, block_bytes // (3 * item))):
            stored = body.read(first + span.start * item, first + span.stop * item)
            indices = whole_numbers(body.path, stored.view(prop.stored), "a vertex index")
            faces, length = _strip_faces(np.concatenate([carried, indices]), length)
            carried = np.concatenate([carried, indices[-2:]])[-2:]
            sizes = {prop.name: np.full(len(faces), 3)}
            yield Block(len(faces), start, {prop.name: faces.reshape(-1)}, sizes)
    yield Block(0, start, {prop.name: np.empty(0, np.int64)}, {prop.name: np.empty(0, np.int64)})


def _strip_faces(indices: Array, length: int) -> tuple[Array, int]:
    """Return the triangles that end at ``indices[2:]``, and the open strip's length afterwards."""
    places = np.arange(len(indices) - 2)
    last_end = np.maximum.accumulate(np.where(indices[2:] == _STRIP_END, places, -1 - length))
    lengths = places - last_end
    a, b, c = indices[:-2], indices[1:-1], indices[2:]
    odd = lengths % 2 == 1
    faces = np.stack([np.where(odd, a, b), np.where(odd, b, a), c], axis=1)
    # Repeated indices only stitch strips together.
    return faces[(lengths >= 3) & (a != b) & (b != c) & (a != c)], int(lengths[-1])
