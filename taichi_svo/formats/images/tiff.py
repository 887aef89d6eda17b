"""TIFF stacks, with a page for each z and the spacing as ImageJ stores it."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.formats.images.image import NAMES_KEY, Image, PagedWriter, library, quoted, unquoted
from taichi_svo.formats.images.reading import ImageVoxels, decoding, grid_of_image, raw_layers
from taichi_svo.storage.publish import Output

_MOST_CLASSIC_BYTES = 2**32 - 2**27


def read(path: Path, budget: Budget) -> ImageVoxels:
    tifffile = library("tifffile", path)
    with decoding(path), tifffile.TiffFile(path) as file:
        series, first, facts = file.series[0], file.pages[0], file.imagej_metadata or {}
        if len(series.shape) > 3 or len(first.shape) > 2 or len(file.series) > 1:
            raise InputError(
                f"{path}: must be one stack of grey pages of one size, not {series.shape}."
            )
        shape, offset, dtype = (
            (1, *series.shape)[:-4:-1],
            series.dataoffset,
            series.dtype.newbyteorder(file.byteorder),
        )
        if facts.get("images", shape[2]) != shape[2]:
            raise EOFError("it has fewer pages than it says")
        sizes = [
            *(1 / np.array(first.resolution) if facts else (1, 1)),
            float(facts.get("spacing", 1)),
        ]
        # The resolution is a fraction, and so may differ slightly from an equal spacing.
        sizes = [sizes[2] if math.isclose(size, sizes[2], rel_tol=1e-6) else size for size in sizes]
        affine = np.diag([*sizes, 1])
        affine[:3, 3] = np.divide(sizes, 2)
        grid = grid_of_image(path, shape, dtype, affine, None)
        lines = (line.partition("=") for line in first.description.splitlines())
        names = unquoted(next((value for key, _, value in lines if key == NAMES_KEY), None))

    def layers() -> Iterator[Array]:
        if offset is not None:  # A large stack of ImageJ lists only its first page.
            with path.open("rb") as file:
                file.seek(offset)
                yield from raw_layers(file, dtype, grid.shape)
            return
        budget.require(f"{path}: one page", shape[0] * shape[1] * dtype.itemsize)
        with tifffile.TiffFile(path) as stack:
            yield from (page.asarray() for page in stack.series[0].pages)

    return ImageVoxels(path, layers, grid, budget, names)


class TiffWriter(PagedWriter):
    module = "tifffile"

    @staticmethod
    def write(output: Output, image: Image) -> None:
        (x, y, z), pages = image.grid.spacing, image.shape[2]
        lines = [
            "ImageJ=1.11a",
            f"images={pages}",
            f"slices={pages}",
            "unit=unit",
            f"spacing={z!r}",
        ]
        lines += [f"{NAMES_KEY}={quoted(image.names)}"] * bool(image.names)
        library("tifffile", output.path).imwrite(
            output.create(),
            image.layers(),
            shape=image.shape[::-1],
            dtype=image.dtype,
            bigtiff=math.prod(image.shape) * image.dtype.itemsize > _MOST_CLASSIC_BYTES,
            photometric="minisblack",
            compression="zlib",
            compressionargs={"level": 1},
            resolution=(1 / x, 1 / y),
            resolutionunit="none",
            description="\n".join([*lines, ""]),
            metadata=None,
        )
