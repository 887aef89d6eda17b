"""The text headers of .tri and .octree: a magic word and version, then keywords with values."""

from pathlib import Path

from taichi_svo.core.errors import InputError, reading
from taichi_svo.formats.text import decode

_MAX_HEADER_BYTES = 1 << 20


def read_header(path: Path, magic: str, arity: dict[str, int]) -> dict[str, list[str]]:
    """Return the words after each keyword of ``arity``, from a header such as ``#tri 1``."""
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
