"""Text as people save it: any byte-order mark, UTF-16, legacy code pages, any line ending."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from taichi_svo.core.errors import InputError, reading

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_HEADER_BYTES = 1 << 20
_LINE_END = re.compile(rb"[\r\n]")
_MOST_BLANKS = 256  # that are looked through, between a backslash and the end of its line


def wide_encoding(start: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec that a file's first bytes call for, if any."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return None


def decode(data: bytes) -> str:
    """Text with ``\\n`` line ends. Bytes that are not UTF-8 survive as surrogate escapes."""
    if encoding := wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        text = data.decode("utf-8", "surrogateescape")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def text_blocks(path: Path, size: int, words_suffice: bool = False) -> Iterator[bytes]:
    """A file as `decode` sees it, in blocks of about ``size`` bytes that `decode_block` reads.

    Each ends with a line, and never with one that a backslash continues. If ``words_suffice``, a
    line that is longer than a block is broken at its blanks.
    """
    held = b""
    for data in _narrow_bytes(path, size):
        held += data
        if words_suffice and len(held) > max(size, _MAX_HEADER_BYTES):
            stop = 1 + max(map(held.rfind, b" \t\r\n"))
            if not _LINE_END.search(held, len(held) // 2):
                held = held[:stop] + b"\n" + held[stop:]
        if stop := _last_line_end(held):
            yield held[:stop]
            held = held[stop:]
    yield held.rstrip(b"\x1a") + b"\n"


def line_end_after(data: bytes, position: int) -> int:
    """Where the first line that reaches this far ends, with its continuations; or the data."""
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
    """Without byte-order marks, and with UTF-16 and UTF-32 turned into UTF-8."""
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
    """Where the last whole line ends that is not continued; 0 if none does."""
    stop = len(data)
    while True:
        last = data.rfind(b"\n", 0, stop)
        last = max(last, data.rfind(b"\r", last + 1, stop))
        if last < 0 or not _is_continued(data, last):
            return last + 1
        stop = last


def _is_continued(data: bytes, line_end: int) -> bool:
    return data[max(0, line_end - _MOST_BLANKS) : line_end].rstrip().endswith(b"\\")


def read_text(path: Path) -> str:
    with reading(path):
        return decode(path.read_bytes())


def read_header(path: Path, magic: str, arity: dict[str, int]) -> dict[str, list[str]]:
    """The words after each keyword of ``arity``, from a version 1 header such as ``#tri 1``."""
    with reading(path), path.open("rb") as file:
        lines = decode(file.read(_MAX_HEADER_BYTES)).lower().split("\n")
    # Any other line that starts with # is a comment, whose words must not pass for keywords.
    split = [line.split() for line in lines]
    words = [w for line in split if line and (line[0] == magic or line[0][0] != "#") for w in line]
    if words[:1] != [magic]:
        cause = f"does not start with '{magic}'" if words else "is empty"
        raise InputError(f"{path}: the header {cause}. Check that this is the right file.")
    if words[1:2] != ["1"]:
        raise InputError(f"{path}: only '{magic} 1' is supported. Try a newer taichi-svo.")
    if "end" in words:
        words = words[: words.index("end")]
    fields = {}
    for keyword, count in arity.items():
        found = [words[i + 1 : i + 1 + count] for i, word in enumerate(words) if word == keyword]
        if not found or len(found[0]) < count or any(other != found[0] for other in found):
            raise InputError(
                f"{path}: the header needs '{keyword}' once, with {count} value(s). "
                "Correct it, or write the file again."
            )
        fields[keyword] = found[0]
    return fields


def header_count(path: Path, fields: dict[str, list[str]], keyword: str) -> int:
    word = fields[keyword][0].removeprefix("+")
    if not (word.isascii() and word.isdigit() and len(word) < 30):
        raise InputError(f"{path}: '{keyword}' must be a whole number, not {word[:30]!r}.")
    return int(word)
