"""What all our .npz files share: arrays that are streamed, and a *tag* of small ones."""

import math
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import Channel
from taichi_svo.core.errors import InputError, reading
from taichi_svo.core.grid import Grid, depth_of
from taichi_svo.formats.voxels import npy
from taichi_svo.storage.spool import Spool, Stored

# A channel's arrays are named by these, followed by its own name.
VALUES, LENGTHS, _FILL, _COARSENING = "channel_", "lengths_", "fill_", "coarsening_"
_NAMES = "names_"


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: truncated or not an .npz of numbers ({error}).") from error


def load_arrays(path: Path, budget: Budget, leave: Collection[str] = ()) -> dict[str, Array]:
    """Load an archive's arrays. Memory follows the bytes really there, not the stated shapes."""
    arrays = {}
    with open_archive(path) as archive:
        items = [item for item in archive.infolist() if _name_of(item) not in leave]
        budget.require(f"{path}: loading it", sum(item.file_size for item in items))
        for item in items:
            with archive.open(item) as file:
                shape, fortran, dtype = npy.read_header(path, file)
                data = bytearray()
                while piece := file.read(1 << 20):
                    data += piece
            values = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
            arrays[_name_of(item)] = values
    return arrays


def member_names(path: Path) -> set[str]:
    with open_archive(path) as archive:
        return set(map(_name_of, archive.infolist()))


def _name_of(item: zipfile.ZipInfo) -> str:
    return item.filename.removesuffix(".npy")


def member_rows(path: Path, name: str, count: int, budget: Budget) -> Iterator[Array]:
    """Yield one array, ``count`` rows at a time. There is always at least one batch."""
    with open_archive(path) as archive:
        item = next(item for item in archive.infolist() if _name_of(item) == name)
        with archive.open(item) as file:
            shape, fortran, dtype = npy.read_header(path, file)
            if math.prod(shape) * dtype.itemsize != item.file_size - file.tell():
                raise ValueError(f"'{name}' is not as long as it says")
            if not fortran and shape and shape[0]:
                for span in spans(shape[0], count):
                    rows = (span.stop - span.start, *shape[1:])
                    data = file.read(math.prod(rows) * dtype.itemsize)
                    yield np.frombuffer(data, dtype).reshape(rows)
                return
    whole = load_arrays(path, budget, member_names(path) - {name})[name]
    yield from np.split(whole, range(count, len(whole), count)) if shape else [whole]


def read_tag(
    path: Path, budget: Budget, kind: str, versions: Sequence[int], large: Collection[str] = ()
) -> tuple[dict[str, Array], Grid]:
    """Check that this is one of our archives. Return all but its large arrays, and its grid."""
    streamed = [name for name in member_names(path) if name.startswith((VALUES, LENGTHS))]
    tag = load_arrays(path, budget, [*large, *streamed])
    if str(tag.get("format")) != kind or str(tag.get("version")) not in map(str, versions):
        known = " or ".join(map(str, versions))
        raise InputError(f"{path}: is not a version {known} '{kind}' archive.")
    try:
        return tag, Grid.from_stored(tag, depth_of(tag["grid_size"].tolist()))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: needs an 'origin', a 'side' and a 'grid_size' that make a grid ({error})."
        ) from None


def grid_of(path: Path, budget: Budget) -> Grid:
    """Return the grid of any of our archives."""
    small = {"format", "version", "origin", "side", "grid_size", "shape", "steps", "space"}
    tag = load_arrays(path, budget, large := member_names(path) - small)
    return read_tag(path, budget, str(tag["format"]), (1, 2, 3), large)[1]


def declared_channels(path: Path, tag: Mapping[str, Any]) -> tuple[Channel, ...]:
    try:
        fills = {name: tag[_FILL + name] for name in np.ravel(tag.get("channels", [])).tolist()}
        return tuple(
            Channel(
                name,
                fill.dtype,
                fill.size,
                fill.item(0),
                tag[_COARSENING + name].item(),
                tuple(tag.get(_NAMES + name, ())),
            )
            for name, fill in fills.items()
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path}: damaged: a channel is wrongly declared ({error}).") from None


def tag_of(kind: str, version: int, grid: Grid, channels: Sequence[Channel] = ()) -> dict[str, Any]:
    stored = grid.stored()
    tag = {"format": kind, "version": version, "origin": grid.origin, "side": stored["side"]}
    tag |= {"grid_size": grid.size, **stored}
    tag |= {"channels": [channel.name for channel in channels]} if channels else {}
    for channel in channels:
        tag[_FILL + channel.name] = channel.filled(1)[0]
        tag[_COARSENING + channel.name] = channel.coarsening
        tag |= {_NAMES + channel.name: channel.names} if channel.names else {}
    return tag


class Columns:
    """Arrays that grow in a spool, and are then written as an archive."""

    def __init__(self, budget: Budget, empty: Mapping[str, Array]) -> None:
        """Start from ``empty`` arrays, which give the names, types and shapes of the rows."""
        self._spool, self._empty = Spool(budget), empty
        self._pieces: dict[str, list[Stored]] = {name: [] for name in empty}

    def add(self, name: str, rows: Array) -> None:
        self._pieces[name] += [Stored.put(self._spool, rows)] if len(rows) else []

    def write(self, file: BinaryIO, tag: Mapping[str, Any]) -> int:
        """Write the tag and the arrays as an archive, and return its `fingerprint`."""
        with zipfile.ZipFile(file, "w") as archive:
            for name, value in tag.items():
                array = np.asarray(value)
                _write_member(
                    archive,
                    name,
                    array,
                    array.shape,
                    np.atleast_1d(array) if array.ndim > 2 else [array],
                )
            for name, pieces in self._pieces.items():
                shape = sum(map(len, pieces)), *self._empty[name].shape[1:]
                _write_member(archive, name, self._empty[name], shape, map(Stored.load, pieces))
            return fingerprint(archive)


def fingerprint(archive: zipfile.ZipFile) -> int:
    """Return a checksum of the members' checksums, which are verified whenever they are read."""
    return zlib.crc32(np.array([item.CRC for item in archive.infolist()], "<u4").tobytes())


def _write_member(
    archive: zipfile.ZipFile, name: str, like: Array, shape: tuple[int, ...], rows: Iterable[Array]
) -> None:
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        npy.write_header(member, like.dtype.str, shape)
        for piece in rows:
            member.write(np.asarray(piece, like.dtype).tobytes())
