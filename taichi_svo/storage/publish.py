"""Outputs that appear together or not at all.

Each output is a main file, which readers open first, and its companions. They are written in a
hidden folder beside their destination. Publishing takes the old main file away first and puts the
new one in place last, so that no moment shows a main file with another build's companions.
"""

import os
import re
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from taichi_svo.core.errors import OutputError, writing
from taichi_svo.storage.lock import FileLock
from taichi_svo.storage.provenance import Provenance, hidden_record
from taichi_svo.storage.writer import BackgroundWriter

SLICE = "{z}"  # In an output's name, this stands for the number of each of many files.


class Output:
    """One main file and its companions, while they are being written."""

    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        self.path, self._cleanup = path, cleanup
        self.inputs: list[Path] = []
        self.provenance: Provenance | None = None
        self.needs_provenance = False  # If set, the record is kept even if it takes a hidden file.
        self._staged: dict[Path, Path | None] = {}
        self._files: list[BinaryIO | BackgroundWriter] = []
        self._check_destination(path)
        if SLICE in path.name and path.parent.parent.is_dir() and not path.parent.exists():
            with writing(path):
                path.parent.mkdir()
            cleanup.callback(_remove_if_empty, path.parent)
        if not path.parent.is_dir():
            raise OutputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
        with writing(path), _signals_deferred():
            try:
                cleanup.callback(FileLock(_hidden(path, "lock")).release)
            except BlockingIOError:
                raise OutputError(
                    f"{path}: another run is writing it. Wait for that, or choose another name."
                ) from None
            workspace = _hidden(path, "partial")
            shutil.rmtree(workspace, ignore_errors=True)  # A killed run may have left one.
            cleanup.callback(shutil.rmtree, workspace, ignore_errors=True)
            workspace.mkdir()
            # The name is random, so that stray workers of a killed run cannot write into it.
            # `mkdtemp` is avoided: on Windows, files stay private when they leave its folders.
            self.folder = workspace / os.urandom(8).hex()
            self.folder.mkdir()
            cleanup.callback(_move_aside, self.folder)

    def protect(self, inputs: Iterable[Path]) -> None:
        """Refuse to replace any of these files."""
        self.inputs += inputs
        self._check_destination(self.path)

    def create(self, suffix: str | None = None) -> BinaryIO:
        """Open the main file, or the companion with this suffix, for writing."""
        destination = self._destination(suffix)
        staged = self._staged[destination] = self.folder / destination.name
        with writing(destination):
            file = staged.open("w+b")
        self._files.append(file)
        self._cleanup.callback(_abandon, file)
        return file

    def create_slice(self, number: str) -> BinaryIO:
        """Open one of the slices, which the caller closes. They replace all earlier ones."""
        if not self._staged:
            pattern = re.escape(self.path.name).replace(re.escape(SLICE), r"\d{4,}")
            for earlier in (p for p in self.path.parent.iterdir() if re.fullmatch(pattern, p.name)):
                self._check_destination(earlier)
                self._staged[earlier] = None
        destination = self.path.with_name(self.path.name.replace(SLICE, number))
        staged = self._staged[destination] = self.folder / destination.name
        return staged.open("wb")

    def stream(self, suffix: str, with_checksums: bool = False) -> BackgroundWriter:
        """Open a large companion as `create` does, but to be written on a second thread."""
        writer = BackgroundWriter(self.create(suffix).name, with_checksums)
        self._files.append(writer)
        self._cleanup.callback(_abandon, writer)
        return writer

    def remove(self, suffix: str) -> None:
        """Have publishing delete an earlier companion that the new output lacks."""
        self._staged[self._destination(suffix)] = None

    def close_files(self) -> None:
        with writing(self.path):
            for file in self._files:
                if isinstance(file, BackgroundWriter):
                    file.finish()
                file.close()
            self._keep_provenance()
            # Without syncing, a power cut could take both the earlier output and this one.
            if any(map(os.path.lexists, self._staged)):
                for staged in filter(None, self._staged.values()):
                    with staged.open("r+b") as written:
                        os.fsync(written.fileno())

    def moves(self) -> list[tuple[Path, Path]]:
        """Return the renames that publish this output."""
        names = sorted(self._staged, key=lambda name: name != self.path)
        retire = [(n, self.folder / f"old{i}") for i, n in enumerate(names) if os.path.lexists(n)]
        install = [(staged, name) for name in names[::-1] if (staged := self._staged[name])]
        return install if names == [self.path] else retire + install

    def _keep_provenance(self) -> None:
        record, provenance = hidden_record(self.path), self.provenance
        if os.path.lexists(record):  # It describes the earlier output.
            self._staged[record] = None
        if provenance is None or (main := self._staged.get(self.path)) is None:
            return
        for file in filter(None, self._staged.values()):
            provenance.sizes[file.name.removeprefix(self.path.stem)] = file.stat().st_size
        if not provenance.attach_to(main) and self.needs_provenance:
            self._staged[record] = self.folder / record.name
            (self.folder / record.name).write_bytes(provenance.encode())

    def _destination(self, suffix: str | None) -> Path:
        destination = self.path if suffix is None else self.path.with_suffix(suffix)
        self._check_destination(destination)
        for spelling in (self.path.suffix.lower(), self.path.suffix.upper()):
            twin = self.path.with_suffix(spelling)
            if suffix and twin.exists() and not (self.path.exists() and twin.samefile(self.path)):
                raise OutputError(f"{self.path}: would share files with {twin}. Rename one.")
        return destination

    def _check_destination(self, destination: Path) -> None:
        with writing(destination):
            if not destination.exists():
                return
            if not destination.is_file():
                raise OutputError(f"{destination}: is not a regular file. Choose another name.")
            if any(source.exists() and destination.samefile(source) for source in self.inputs):
                raise OutputError(f"{destination}: is also an input. Name another output with -o.")


@contextmanager
def publishing(paths: Iterable[Path]) -> Iterator[list[Output]]:
    """Claim these outputs, and publish them if the block ends without an exception."""
    cleanup = ExitStack()
    try:
        outputs = [Output(path, cleanup) for path in paths]
        names = ", ".join(str(output.path) for output in outputs)
        with writing(names or "A scratch file"):
            yield outputs
            for output in outputs:
                output.close_files()
            with _signals_deferred():
                _rename_all([move for output in outputs for move in output.moves()])
    finally:
        with _signals_deferred():
            cleanup.close()


def clear_leftovers(paths: Iterable[Path]) -> None:
    """Remove the hidden files of a run that was killed just after it published these outputs."""
    with publishing(path for path in paths if _hidden(path, "lock").exists()):
        pass


def _hidden(path: Path, purpose: str) -> Path:
    """Return a hidden name, with a lower-case suffix since x.OCTREE and x.octree share files."""
    return path.absolute().with_name(f".{path.stem}{path.suffix.lower()}.{purpose}")


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    with ExitStack() as undo:
        for source, destination in moves:
            if destination.exists():  # A lone file is replaced in one step, so keep a way back.
                backup = source.with_name("replaced")
                with suppress(OSError):
                    os.link(destination, backup)
                os.replace(source, destination)
                if backup.exists():
                    undo.callback(os.replace, backup, destination)
            else:
                os.replace(source, destination)
                undo.callback(os.replace, destination, source)
        undo.pop_all()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _move_aside(folder: Path) -> None:
    """Rename a folder before it is deleted, so that a cancelled build's workers add no file."""
    with suppress(OSError):
        folder.rename(folder.with_name("closed"))


def _abandon(file: BinaryIO | BackgroundWriter) -> None:
    with suppress(OSError):  # Flushing to a full disk fails again.
        file.close()


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block is over."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = {
        number: signal.signal(number, lambda caught, _: received.append(caught))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for caught in received:
            signal.raise_signal(caught)
