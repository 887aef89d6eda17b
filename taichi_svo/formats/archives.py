"""Inputs inside .gz and .zip files, which are unpacked into a scratch folder."""

import gzip
import lzma
import os
import shutil
import weakref
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Protocol, TypeVar

from taichi_svo.core.budget import Budget, format_size
from taichi_svo.core.errors import InputError, reading, shown_instead, writing
from taichi_svo.formats.finding import Reach, checked_companion, current_reach, keeping_to
from taichi_svo.storage.scratch_folder import ScratchFolder

GZIP, PACKED_NIFTI = ".gz", ".nii.gz"
ZIPS = (".zip", ".zae")  # The second is Collada's name for a zip.
EXTENSIONS = (GZIP, *ZIPS)

# An archive may unpack to the larger of these. Text shrinks 20-fold, an empty grid 1000-fold.
_ALWAYS_ALLOWED, _MOST_RATIO = 1 << 30, 100
_MOST_MEMBERS = 100_000
_BLOCK_BYTES = 1 << 20


class _HasFiles(Protocol):
    files: Sequence[Path]


Opened = TypeVar("Opened", bound=_HasFiles)


def is_archive(path: Path) -> bool:
    return extension_of(path) in EXTENSIONS


def extension_of(path: Path) -> str:
    """Return a file's extension in lower case. That of a packed NIfTI image has two parts."""
    return PACKED_NIFTI if path.name.lower().endswith(PACKED_NIFTI) else path.suffix.lower()


def model_stem(path: Path) -> str:
    """Return a model's name: ``bunny`` for both bunny.obj and bunny.obj.gz."""
    return Path(path.stem).stem if path.suffix.lower() in EXTENSIONS else path.stem


def inner_name(path: Path, extensions: Collection[str]) -> str:
    """Return the name of the one file in an archive that has one of these extensions."""
    if path.suffix.lower() == GZIP:
        if Path(path.stem).suffix.lower() not in extensions:
            raise InputError(f"{path}: its name does not say what is in it, as model.obj.gz does.")
        return path.stem
    with opened_zip(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")]
    # macOS adds a hidden twin of each file.
    models = [str(m) for m in members if m.suffix.lower() in extensions and m.name[:2] != "._"]
    if len(models) != 1:
        found = f"{len(models)} models ({', '.join(models)[:200]})" if models else "no known model"
        raise InputError(f"{path}: holds {found}. Unpack it, and name one.")
    return models[0]


@contextmanager
def opened_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open a zip file and check its size. Damage found while reading it raises `InputError`."""
    with _unpacking(path), reading(path), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if len(members) > _MOST_MEMBERS:
            raise InputError(f"{path}: holds over {_MOST_MEMBERS:,} files. Unpack it yourself.")
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{path}: is encrypted. Unpack it yourself.")
        _check_size(path, sum(member.file_size for member in members))
        yield archive


def read_inside(
    path: Path,
    inner: str,
    companions: Sequence[str],
    budget: Budget,
    read: Callable[[Path, Budget], Opened],
) -> Opened:
    """Unpack an archive and ``read`` the file ``inner``, which stays while the result lives."""
    scratch, outer = ScratchFolder(budget), current_reach()
    folder = scratch.path
    try:
        if path.suffix.lower() == GZIP:  # It stands for a plain file, with others beside it.
            shown_instead[str(folder / inner)] = str(path)
            file = _unpack_gzip_with(path, companions, folder)
            reach = Reach(outer.roots and (*outer.roots, folder), outer.absence, path.parent)
        else:
            file = _unpack_zip(path, inner, folder)
            reach = Reach((folder,), "is not in the archive")
        shown_instead[str(folder)] = str(path)
        if not file.stat().st_size:
            raise InputError(f"{file}: is empty. Copy or export it again.")
        with keeping_to(reach):
            opened = read(file, budget)
    except BaseException:
        _clear_away(scratch, inner)
        raise
    weakref.finalize(opened, _clear_away, scratch, inner)
    opened.files = [path, *(file for file in opened.files if not file.is_relative_to(folder))]
    if hasattr(opened, "name"):
        opened.name = str(path)
    return opened


def _clear_away(scratch: ScratchFolder, inner: str) -> None:
    scratch.remove()
    for hidden in (scratch.path, scratch.path / inner):
        shown_instead.pop(str(hidden), None)


def _unpack_zip(path: Path, inner: str, folder: Path) -> Path:
    with opened_zip(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > shutil.disk_usage(folder).free:
            raise InputError(f"{path}: there is no room to unpack it. Name another --temp-dir.")
        # Extracting drops the parts of a name that would lead out of the folder.
        places = {name: archive.extract(name, folder) for name in archive.namelist() if name}
    return next(Path(place) for name, place in places.items() if str(PurePosixPath(name)) == inner)


def _unpack_gzip_with(path: Path, companions: Sequence[str], folder: Path) -> Path:
    """Unpack a .gz into the folder, with the companions that lie beside it, packed or not."""
    for name in (str(Path(path.stem).with_suffix(suffix)) for suffix in companions):
        if (packed := path.with_name(name + path.suffix)).is_file():
            _unpack_gzip(checked_companion(packed), folder / name)
        elif (plain := path.with_name(name)).is_file():
            with writing(folder / name):
                (shutil.copyfile if os.name == "nt" else os.symlink)(
                    checked_companion(plain).absolute(), folder / name
                )
    _unpack_gzip(path, folder / path.stem)
    return folder / path.stem


def _unpack_gzip(path: Path, target: Path) -> None:
    def blocks() -> Iterator[bytes]:
        with reading(path), _unpacking(path), gzip.open(path) as packed:
            while block := packed.read(_BLOCK_BYTES):
                _check_size(path, packed.tell())
                yield block

    with writing(f"Scratch file in {target.parent.parent}"), target.open("wb") as file:
        file.writelines(blocks())


def _check_size(path: Path, unpacked: int) -> None:
    if unpacked > (most := max(_ALWAYS_ALLOWED, _MOST_RATIO * path.stat().st_size)):
        raise InputError(f"{path}: unpacks to over {format_size(most)}. Unpack it yourself.")


@contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:
        raise InputError(f"{path}: is packed in an unknown way. Unpack it yourself.") from error
    except _DAMAGE as error:
        raise InputError(f"{path}: is damaged, or is no archive. Copy it again.") from error


_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeError)
