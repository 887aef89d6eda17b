"""What the writers of all volume images share."""

import gzip
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote

import numpy as np

from taichi_svo.core.arrays import Array, RowQueue
from taichi_svo.core.census import Census
from taichi_svo.core.channels import DISTANCE, FRACTION, LABEL, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Grid
from taichi_svo.core.stream import Layout
from taichi_svo.core.threads import Background
from taichi_svo.formats.extras import require
from taichi_svo.formats.voxels import kernels
from taichi_svo.formats.voxels.layers import Axes
from taichi_svo.formats.voxels.strips import CELL_BUFFERS, Strips, ValueStrips
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.storage.publish import Output

NAMES_KEY = "label_names"


def library(module: str, path: Path) -> Any:
    require(module, path, "this format", "volumes")
    return import_module(module)


def quoted(names: Sequence[str]) -> str:
    """Return names as one line of ASCII, in which nothing means anything to any header."""
    return ",".join(quote(name, safe="", errors="surrogatepass") for name in names)


def unquoted(line: str | None) -> tuple[str, ...]:
    return tuple(map(unquote, line.split(","))) if line else ()


@dataclass
class Image:
    """The cells of a volume, in the order that its format asked for."""

    grid: Grid
    axes: Axes
    channel: Channel | None  # A mask has none, and its cells are bytes.
    strips: Iterable[Array]  # Each is flat, and lasts while `CELL_BUFFERS` - 1 more are made.

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.channel.dtype if self.channel else np.uint8)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.grid.output_shape

    @property
    def names(self) -> tuple[str, ...]:
        return self.channel.names if self.channel else ()

    def layers(self) -> Iterator[Array]:
        count, rows, columns = (self.shape[axis] for axis in self.axes)
        queue = RowQueue(strip.view(self.dtype).copy() for strip in self.strips)
        return (queue.take(rows * columns).reshape(rows, columns) for _ in range(count))

    def write_cells(self, file: IO[bytes], first: bytes = b"", compresses: bool = False) -> None:
        """Write some bytes and then all cells. One strip is written while the next is painted."""
        target = gzip.GzipFile("", "wb", 1, file, mtime=0) if compresses else file
        background = Background(CELL_BUFFERS - 1)
        target.write(first)
        try:
            for cells in self.strips:
                background.submit(partial(target.write, cells.view(np.uint8).data), 1)
        finally:
            background.finish()
            if compresses:
                target.close()


class ImageWriter(Writer):
    """A subclass says how to `write` an `Image`. It holds labels, or else fractions."""

    takes_solid_spans = True
    axes: Axes = (2, 1, 0)
    module: str | None = None  # the library that it needs
    least_share = 1.0  # Compression leaves at least so much of the cells' bytes.

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._device, self._channel = (
            destination.device,
            next(iter(self.held_of(self.layout)), None),
        )
        grid, band = self.layout.grid, self.layout.band
        self._limit = band.width * grid.voxel_size if band else 0
        frame = self.axes, grid.output_shape, destination.budget
        self._strips = (
            ValueStrips(*frame, self._channel, self._device, self._limit)
            if self._channel
            else Strips(*frame)
        )

    @classmethod
    def check(cls, path: Path, grid: Grid) -> None:
        if cls.module:
            library(cls.module, path)

    @staticmethod
    def write(output: Output, image: Image) -> None:
        raise NotImplementedError

    @classmethod
    def write_field(cls, output: Output, values: Array, grid: Grid, is_exact: bool) -> None:
        cls.check(output.path, grid)
        layers = (layer.ravel() for layer in values.transpose(cls.axes))
        cls.write(output, Image(grid.cropped(), cls.axes, DISTANCE, layers))

    @classmethod
    def held_of(cls, layout: Layout) -> tuple[Channel, ...]:
        known = (LABEL, FRACTION, DISTANCE)
        return tuple(sorted((c for c in layout.channels if c in known), key=known.index)[:1])

    @classmethod
    def file_bytes(cls, layout: Layout, census: Census) -> float:
        size = sum(channel.filled(1).nbytes for channel in cls.held_of(layout)) or 1
        return cls.least_share * size * math.prod(layout.grid.output_shape)

    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        return [kernels.__name__]

    def add(self, chunk: Chunk) -> None:
        if self._limit:  # Beyond a band, the cells have its width.
            both = chunk.channels, chunk.span_values
            listed, shared = ({DISTANCE: np.maximum(v[DISTANCE], -self._limit)} for v in both)
            chunk = replace(chunk, channels=listed, span_values=shared)
        self._strips.add(chunk)

    def finish(self) -> None:
        cells = self._strips.cells(self._device())
        self.write(self.output, Image(self.layout.grid, self.axes, self._channel, cells))


class PagedWriter(ImageWriter):
    """Its library takes whole layers, and compresses them."""

    least_share = 0.001

    @classmethod
    def memory_bytes(cls, path: Path, layout: Layout, census: Census) -> float:
        _, rows, columns = (layout.grid.output_shape[axis] for axis in cls.axes)
        return 8 * rows * columns
