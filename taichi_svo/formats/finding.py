"""Find the files that a model names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from taichi_svo.formats.archives import folders_to_search

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp850", "mac_roman")


def spellings(name: str) -> Iterator[str]:
    """A name, then its readings in legacy code pages if its file was not UTF-8."""
    yield name
    if re.search("[\udc80-\udcff]", name):
        raw = name.encode("utf-8", "surrogateescape")
        yield from (raw.decode(page, "replace") for page in _CODE_PAGES)


def find_file(folder: Path, name: str) -> Path | None:
    """The file that a model means, forgiving backslashes, %20, letter case and a stale folder."""
    names = dict.fromkeys([name, unquote(name.removeprefix("file://"), errors="surrogateescape")])
    found = (_find(place, n) for place in folders_to_search(folder) for n in names)
    return next(filter(None, found), None)


def _find(folder: Path, name: str) -> Path | None:
    for spelling in spellings(name.strip().strip('"').replace("\\", "/")):
        parts = [part for part in spelling.split("/") if part]
        try:
            if re.match("/[^/]", spelling) and Path(spelling).is_file():
                return Path(spelling)
            for first in range(len(parts)):
                if (found := _descend(folder, parts[first:])).is_file():
                    return found
        except (OSError, ValueError):
            continue
    return None


def _descend(path: Path, parts: Sequence[str]) -> Path:
    for part in parts:
        if not (path / part).exists() and path.is_dir():
            alike = (entry.name for entry in path.iterdir() if entry.name.lower() == part.lower())
            part = next(alike, part)
        path = path / part
    return path
