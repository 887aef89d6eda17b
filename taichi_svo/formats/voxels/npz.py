"""Our sparse .npz of voxel coordinates. An archive of one dense array is read too."""

import math
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans, triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.channels import COLOR, NORMAL, PAYLOAD
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import integer_white
from taichi_svo.core.errors import InputError, reading
from taichi_svo.core.grid import Cube, Grid, depth_of, stored_grid
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.formats.voxels import npy
from taichi_svo.formats.voxels.arrays import DenseVoxels, check_coords, payload_of
from taichi_svo.formats.voxels.sorting import Batches, SortedVoxels
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.storage.spool import Spool, Stored

FORMAT = "taichi-svo voxels"
VERSIONS = (1, 2)  # 2 has a shape. A grid that fills its cube is still written as 1.
_CHANNEL_MEMBERS = {"colors": COLOR, "normals": NORMAL}


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: truncated or not an .npz of numbers ({error}).") from error


def load_arrays(path: Path, budget: Budget, leave: Collection[str] = ()) -> dict[str, Array]:
    """The arrays of an archive. Memory follows the bytes really there, not what is announced."""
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
    """One array, ``count`` rows at a time. It gives one batch at least."""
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


def read_grid(path: Path, tag: dict[str, Array], kind: str, versions: Sequence[int]) -> Grid:
    """Check the tag of one of our archives, and return its grid."""
    if str(tag.get("format")) != kind or str(tag.get("version")) not in map(str, versions):
        known = " or ".join(map(str, versions))
        raise InputError(f"{path}: is not a version {known} '{kind}' archive.")
    try:
        cube = Cube.at(tag["origin"], float(tag["side"]))
    except (KeyError, ValueError, TypeError):
        cube = Cube(side=0)
    if not (cube.side > 0 and math.isfinite(cube.side + sum(cube.origin))):
        raise InputError(f"{path}: needs a finite 'origin' and a positive 'side'.")
    try:
        return stored_grid(cube, depth_of(tag["grid_size"].tolist()), tag.get("shape"))
    except (KeyError, ValueError):
        raise InputError(
            f"{path}: needs a 'grid_size' that is a power of two, and no larger 'shape'."
        ) from None


def write_tag(
    archive: zipfile.ZipFile, kind: str, version: int, grid: Grid, **more: object
) -> None:
    tag = {"format": kind, "version": version, "origin": grid.origin, "side": grid.cube.side}
    tag |= {"grid_size": grid.size} | ({"shape": grid.shape} if grid.stored_shape else {})
    for name, value in (tag | more).items():
        array = np.array(value)
        write_member(archive, name, array.dtype.str, array.shape, [array])


def read(path: Path, budget: Budget) -> VoxelSource:
    names = member_names(path)
    if "format" not in names:
        grids = [array for array in load_arrays(path, budget).values() if array.ndim == 3]
        if len(grids) != 1:
            raise InputError(f"{path}: must hold exactly one 3-D array, not {len(grids)}.")
        return DenseVoxels.of(path, grids[0], budget, [path])
    if names & {"distances", "band"}:
        raise InputError(f"{path}: is a distance field, for render or load_distance_field.")
    listed = [name for name in ("coords", *_CHANNEL_MEMBERS) if name in names]
    grid = read_grid(path, load_arrays(path, budget, leave=listed), FORMAT, VERSIONS)
    layout = Layout(grid, PAYLOAD if set(listed) & set(_CHANNEL_MEMBERS) else ())
    return SortedVoxels(layout, partial(_voxel_batches, path, listed, grid, budget), budget, [path])


def _voxel_batches(path: Path, names: list[str], grid: Grid, budget: Budget) -> Batches:
    def rows_of(name: str) -> Iterator[Array]:
        return member_rows(path, name, budget.chunk_voxels(payload=True), budget)

    if "coords" not in names:
        raise InputError(f"{path}: has no 'coords'. Save it again.")
    # Which integer stands for white shows only in all colours together.
    white = 1
    for colors in rows_of("colors") if "colors" in names else ():
        if colors.dtype.kind not in "iu":
            break
        white = max(white, integer_white(colors.dtype, colors[..., :3].max(initial=0)))
    for columns in zip_longest(*map(rows_of, names), fillvalue=np.empty((0, 3))):
        batch = dict(zip(names, columns, strict=True))
        coords = triples(path, "coords", batch["coords"])
        check_coords(path, coords, grid)
        scaled = batch["colors"] / white if white > 1 else batch.get("colors")
        yield coords, payload_of(path, len(coords), scaled, batch.get("normals"))


class NpzWriter(Writer):
    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._file, self._spool = self.output.create(), Spool(destination.budget)
        self._channels = _CHANNEL_MEMBERS if self.layout.payload else {}
        self._pieces: dict[str, list[Stored]] = {name: [] for name in ("coords", *self._channels)}

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return census.voxels * (36 if layout.payload else 12)

    def add(self, chunk: Chunk) -> None:
        self._pieces["coords"].append(Stored.put(self._spool, chunk.coords()))
        for name, channel in self._channels.items():
            self._pieces[name].append(Stored.put(self._spool, chunk.channels[channel]))

    def finish(self) -> None:
        with zipfile.ZipFile(self._file, "w") as archive:
            write_tag(archive, FORMAT, 2 if self.layout.grid.stored_shape else 1, self.layout.grid)
            for name, pieces in self._pieces.items():
                dtype, shape = "<i4" if name == "coords" else "<f4", (sum(map(len, pieces)), 3)
                write_member(archive, name, dtype, shape, (piece.load() for piece in pieces))


def write_member(
    archive: zipfile.ZipFile, name: str, dtype: str, shape: tuple[int, ...], pieces: Iterable[Array]
) -> None:
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        npy.write_header(member, dtype, shape)
        for piece in pieces:
            member.write(piece.tobytes())
