"""Our sparse .npz of voxel coordinates. An archive of one dense array is read too."""

import math
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, NORMAL
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError, OptionError, reading
from taichi_svo.core.grid import Cube, Grid, depth_of
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.formats.voxels import npy
from taichi_svo.formats.voxels.arrays import DenseVoxels, ListedVoxels, payload_of
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.storage.spool import Spool, Stored

FORMAT = "taichi-svo voxels"
VERSION = 1
_CHANNEL_MEMBERS = {"colors": COLOR, "normals": NORMAL}


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: truncated or not an .npz of numbers ({error}).") from error


def load_arrays(path: Path, budget: Budget) -> dict[str, Array]:
    """Every array of an archive. Memory follows the bytes really there, not what is announced."""
    arrays = {}
    with open_archive(path) as archive:
        budget.require(f"{path}: loading it", sum(item.file_size for item in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as file:
                shape, fortran, dtype = npy.read_header(path, file)
                data = bytearray()
                while piece := file.read(1 << 20):
                    data += piece
            values = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
            arrays[name.removesuffix(".npy")] = values
    return arrays


def read_cube(path: Path, arrays: dict[str, Array], kind: str, version: int) -> Cube:
    """Check the tag of one of our archives, and return its cube."""
    if (str(arrays.get("format")), str(arrays.get("version"))) != (kind, str(version)):
        raise InputError(f"{path}: is not a version {version} '{kind}' archive.")
    try:
        cube = Cube.at(arrays["origin"], float(arrays["side"]))
    except (KeyError, ValueError, TypeError):
        cube = Cube(side=0)
    if not (cube.side > 0 and math.isfinite(cube.side + sum(cube.origin))):
        raise InputError(f"{path}: needs a finite 'origin' and a positive 'side'.")
    return cube


def write_tag(archive: zipfile.ZipFile, kind: str, version: int, cube: Cube, size: int) -> None:
    tag = {"format": kind, "version": version, "origin": cube.origin, "side": cube.side}
    for name, value in (tag | {"grid_size": size}).items():
        array = np.array(value)
        write_member(archive, name, array.dtype.str, array.shape, [array])


def read(path: Path, budget: Budget) -> VoxelSource:
    arrays = load_arrays(path, budget)
    if "format" not in arrays:
        grids = [array for array in arrays.values() if array.ndim == 3]
        if len(grids) != 1:
            raise InputError(f"{path}: must hold exactly one 3-D array, not {len(grids)}.")
        return DenseVoxels(path, grids[0], budget, [path])
    if "distances" in arrays:
        raise InputError(f"{path}: is a distance field, for render or load_distance_field.")
    cube = read_cube(path, arrays, FORMAT, VERSION)
    try:
        depth = depth_of(arrays["grid_size"].tolist())
    except (KeyError, OptionError):
        raise InputError(f"{path}: needs a 'grid_size' that is a power of two.") from None
    coords = triples(path, "coords", arrays.get("coords"))
    payload = payload_of(path, len(coords), arrays.get("colors"), arrays.get("normals"))
    return ListedVoxels(path, coords, payload, Grid.filling(cube, depth), [path])


class NpzWriter(Writer):
    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._file, self._spool = self.output.create(), Spool(destination.budget)
        self._channels = _CHANNEL_MEMBERS if self.layout.payload else {}
        self._pieces: dict[str, list[Stored]] = {name: [] for name in ("coords", *self._channels)}

    @staticmethod
    def least_size(layout: Layout, voxels: int) -> int:
        return voxels * (36 if layout.payload else 12)

    def add(self, chunk: Chunk) -> None:
        self._pieces["coords"].append(Stored.put(self._spool, chunk.coords()))
        for name, channel in self._channels.items():
            self._pieces[name].append(Stored.put(self._spool, chunk.channels[channel]))

    def finish(self) -> None:
        with zipfile.ZipFile(self._file, "w") as archive:
            write_tag(archive, FORMAT, VERSION, self.layout.grid.cube, self.layout.grid.size)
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
