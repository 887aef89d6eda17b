"""NRRD, with its data after the header. pynrrd parses that, but cannot stream."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.formats.images.image import NAMES_KEY, Image, ImageWriter, library, quoted, unquoted
from taichi_svo.formats.images.reading import ImageVoxels, decoding, grid_of_image, raw_layers
from taichi_svo.storage.publish import Output

_SPACES = {"ras": "right-anterior-superior", "lps": "left-posterior-superior"}
_TYPES = {
    "i1": "int8, signed char",
    "u1": "uint8, uchar, unsigned char",
    "i2": "int16, short, short int, signed short, signed short int",
    "u2": "uint16, ushort, unsigned short, unsigned short int",
    "i4": "int32, int, signed int",
    "u4": "uint32, uint, unsigned int",
    "i8": "int64, longlong, long long, long long int, signed long long, signed long long int",
    "u8": "uint64, ulonglong, unsigned long long, unsigned long long int",
    "f4": "float",
    "f8": "double",
}


def read(path: Path, budget: Budget) -> ImageVoxels:
    nrrd = library("nrrd", path)
    with decoding(path), path.open("rb") as file:
        header, offset = nrrd.read_header(file), file.tell()
        skips = (
            header.get(key)
            for key in ("data file", "datafile", "byte skip", "byteskip", "line skip", "lineskip")
        )
        if any(skips) or header["encoding"] not in ("raw", "gzip", "gz"):
            raise InputError(f"{path}: only raw or gzip data after the header is read. Save it so.")
        kind = next(
            code
            for code, names in _TYPES.items()
            if header["type"].removesuffix("_t") in names.split(", ")
        )
        dtype = np.dtype({"big": ">"}.get(header.get("endian"), "<") + kind)
        grid = grid_of_image(path, header["sizes"], dtype, *_placement(header))

    def layers() -> Iterator[Array]:
        with path.open("rb") as file:
            file.seek(offset)
            yield from raw_layers(
                file if header["encoding"] == "raw" else gzip.GzipFile(fileobj=file),
                dtype,
                grid.shape,
            )

    return ImageVoxels(path, layers, grid, budget, unquoted(header.get(NAMES_KEY)))


def _placement(header: dict[str, Any]) -> tuple[Array, str | None]:
    """Return the matrix from an index to the world, and the space. LAS is turned into RAS."""
    affine, name = np.eye(4), header.get("space", "").lower()
    if len(header["sizes"]) == 3:
        affine[:3, :3] = np.transpose(
            header.get("space directions", np.diag(header.get("spacings", np.ones(3))))
        )
        affine[:3, 3] = header.get("space origin", 0)
    initials = "".join(word[:1] for word in name.split("-")) if "-" in name else name
    affine[0] *= -1 if initials == "las" else 1
    return affine, {"ras": "ras", "las": "ras", "lps": "lps"}.get(initials)


class NrrdWriter(ImageWriter):
    least_share = 0.004

    @staticmethod
    def write(output: Output, image: Image) -> None:
        *steps, origin = (f"({x!r},{y!r},{z!r})" for x, y, z in image.grid.affine()[:3].T.tolist())
        lines = [
            "NRRD0004",
            f"type: {_TYPES[image.dtype.str[1:]].partition(',')[0]}",
            "dimension: 3",
            f"space: {_SPACES[image.grid.space or 'lps']}",
            "sizes: {} {} {}".format(*image.shape),
            f"space directions: {' '.join(steps)}",
            "kinds: domain domain domain",
            "endian: little",
            "encoding: gzip",
            f"space origin: {origin}",
            *[f"{NAMES_KEY}:={quoted(image.names)}"] * bool(image.names),
        ]
        (file := output.create()).write("\n".join([*lines, "", ""]).encode())
        image.write_cells(file, compresses=True)
