"""Find the files that belong to an input, and keep to the folders that it may reach."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from taichi_svo.core.errors import InputError, reading

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp850", "mac_roman")


@dataclass(frozen=True)
class Reach:
    """Where the input that is being opened may take other files from."""

    roots: tuple[Path, ...] = ()  # Files must lie below one of these, if there are any.
    absence: str = "is missing"  # This is said of a file that is not found there.
    second_folder: Path | None = None  # It is searched after the model's own.

    @classmethod
    def below(cls, folder: Path) -> "Reach":
        return cls((folder,), "is not below the model's folder, as --confine demands")

    def allows(self, path: Path) -> bool:
        """Return whether a path is within reach. Links are followed first, so none leads out."""
        place = Path(os.path.realpath(path))
        return not self.roots or any(place.is_relative_to(root.resolve()) for root in self.roots)


_reach: ContextVar[Reach | None] = ContextVar("reach", default=None)


def current_reach() -> Reach:
    return _reach.get() or Reach()


@contextmanager
def keeping_to(reach: Reach) -> Iterator[None]:
    """Set the reach for a block. Readers find all their files while they open an input."""
    token = _reach.set(reach)
    try:
        yield
    finally:
        _reach.reset(token)


def spellings(name: str) -> Iterator[str]:
    """Yield a name, and then its readings in legacy code pages if it was not valid UTF-8."""
    yield name
    if re.search("[\udc80-\udcff]", name):
        raw = name.encode("utf-8", "surrogateescape")
        yield from (raw.decode(page, "replace") for page in _CODE_PAGES)


def find_file(folder: Path, name: str) -> Path | None:
    """Find the file that a model means, forgiving backslashes, %20, case and a stale folder."""
    reach = current_reach()
    names = dict.fromkeys([name, unquote(name.removeprefix("file://"), errors="surrogateescape")])
    folders = filter(None, (folder, reach.second_folder))
    candidates = (path for place in folders for n in names for path in _candidates(place, n))
    return next((path for path in candidates if os.path.isfile(path) and reach.allows(path)), None)


def companion(path: Path, suffix: str) -> Path:
    """Return the path beside ``path`` with this suffix, in whichever letter case exists, if any."""
    for spelling in (suffix, suffix.upper(), path.suffix + suffix[len(path.suffix) :]):
        if os.path.exists(found := path.with_suffix(spelling)):
            return checked_companion(found)
    return path.with_suffix(suffix)


def checked_companion(path: Path) -> Path:
    """Return the path if it is a regular file within reach. A pipe could block for ever."""
    if not current_reach().allows(path):
        raise InputError(f"{path}: {current_reach().absence}. Put the file itself there.")
    if not os.path.isfile(path):
        raise InputError(f"{path}: is not a regular file. Remove it, or put a file there.")
    return path


def require_size(path: Path, size: int, header: Path) -> None:
    """Check that a companion file is there and as long as its header says."""
    if not path.exists():
        raise InputError(f"{path}: missing. It must lie beside {header.name}.")
    with reading(path):
        actual = path.stat().st_size
    if actual != size:
        cause = "truncated" if actual < size else "too long"
        raise InputError(
            f"{path}: {cause}: {actual:,} bytes where the counts in {header.name} call for "
            f"{size:,}. Copy or write the files again."
        )


def _candidates(folder: Path, name: str) -> Iterator[Path]:
    """Yield the paths to try: the whole name first, and then with ever fewer of its folders."""
    for spelling in spellings(name.strip().strip('"').replace("\\", "/")):
        parts = [part for part in spelling.split("/") if part]
        if re.match("/[^/]", spelling):
            yield Path(spelling)
        for first in range(len(parts)):
            try:
                yield _descend(folder, parts[first:])
            except (OSError, ValueError):
                continue


def _descend(path: Path, parts: Sequence[str]) -> Path:
    for part in parts:
        if not (path / part).exists() and path.is_dir():
            alike = (entry.name for entry in path.iterdir() if entry.name.lower() == part.lower())
            part = next(alike, part)
        path = path / part
    return path
