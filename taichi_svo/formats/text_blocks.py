"""Stream a large text file in pieces that end with a line."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from taichi_svo.core.errors import reading
from taichi_svo.formats.text import wide_encoding

_LONGEST_WHOLE_LINE = 1 << 20
_LINE_END = re.compile(rb"[\r\n]")
_MOST_BLANKS = 256  # A backslash is sought this far before the end of its line.


def text_blocks(path: Path, size: int, words_suffice: bool = False) -> Iterator[bytes]:
    """Yield a text file in blocks of about ``size`` bytes, which `decode_block` reads.

    Each ends with a line, and never with one that a backslash continues. If ``words_suffice``, a
    line that is longer than a block is broken at its blanks.
    """
    held = b""
    for data in _narrow_bytes(path, size):
        held += data
        if words_suffice and len(held) > max(size, _LONGEST_WHOLE_LINE):
            stop = 1 + max(map(held.rfind, b" \t\r\n"))
            if not _LINE_END.search(held, len(held) // 2):
                held = held[:stop] + b"\n" + held[stop:]
        if stop := _last_line_end(held):
            yield held[:stop]
            held = held[stop:]
    yield held.rstrip(b"\x1a") + b"\n"


def line_end_after(data: bytes, position: int) -> int:
    """Return where the line at ``position`` ends with its continuations, or where the data does."""
    while found := _LINE_END.search(data, position):
        if not _is_continued(data, found.start()):
            return found.end()
        position = found.end()
    return len(data)


def decode_block(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape").replace("\r\n", "\n").replace("\r", "\n")


def encode_block(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _narrow_bytes(path: Path, size: int) -> Iterator[bytes]:
    """Yield a file's bytes without byte-order marks, and UTF-16 or UTF-32 turned into UTF-8."""
    with reading(path), path.open("rb") as file:
        data = file.read(max(size, 16))
        encoding = wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        is_first = True
        while data:
            narrow = decoder.decode(data).encode() if decoder else data
            while is_first and narrow.startswith(codecs.BOM_UTF8):
                narrow = narrow.removeprefix(codecs.BOM_UTF8)
            yield narrow
            data, is_first = file.read(size), False
        if decoder:
            yield decoder.decode(b"", final=True).encode()


def _last_line_end(data: bytes) -> int:
    """Return where the last whole line ends that is not continued, or 0 if there is none."""
    stop = len(data)
    while True:
        last = data.rfind(b"\n", 0, stop)
        last = max(last, data.rfind(b"\r", last + 1, stop))
        if last < 0 or not _is_continued(data, last):
            return last + 1
        stop = last


def _is_continued(data: bytes, line_end: int) -> bool:
    return data[max(0, line_end - _MOST_BLANKS) : line_end].rstrip().endswith(b"\\")
