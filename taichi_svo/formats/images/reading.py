"""What the readers of all volume images share."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from gzip import GzipFile
from itertools import takewhile
from pathlib import Path
from typing import IO, Any

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import FRACTION, LABEL, MOST_LABELS
from taichi_svo.core.errors import InputError, SvoError, warn
from taichi_svo.core.grid import Grid
from taichi_svo.core.stream import Layout
from taichi_svo.core.threshold import Threshold
from taichi_svo.formats.voxels.arrays import DenseVoxels, dense_layout


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Report whatever a library raises as a damaged file. Each has many kinds of error."""
    try:
        yield
    except SvoError:
        raise
    except Exception as error:
        raise InputError(
            f"{path}: is damaged or truncated ({str(error)[:200]}). Save it again."
        ) from error


def grid_of_image(
    path: Path, shape: Iterable[int], dtype: Any, affine: Array, space: str | None
) -> Grid:
    """Return the grid of an image whose matrix takes an index to its voxel's centre."""
    cells = [*map(int, shape)]
    cells = cells[:3] if set(cells[3:]) <= {1} else cells
    dense_layout(path, tuple(cells), np.dtype(dtype))
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path}: its voxels have no size, or no place. Save it again.")
    return replace(
        Grid.of_shape((affine @ (-0.5, -0.5, -0.5, 1))[:3], affine[:3, :3].T, cells), space=space
    )


def raw_layers(
    file: IO[bytes] | GzipFile, dtype: Any, shape: tuple[int, int, int]
) -> Iterator[Array]:
    """Read layers in which x runs fastest. Memory follows the bytes that are really there."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    for _ in range(shape[2]):
        pieces = (file.read(span.stop - span.start) for span in spans(size, 1 << 24))
        if len(data := b"".join(takewhile(bool, pieces))) < size:
            raise EOFError("it has fewer voxels than it says")
        yield np.frombuffer(data, dtype).reshape(shape[1], shape[0])
    file.read(1)  # This makes gzip compare its checksum.


class ImageVoxels(DenseVoxels):
    """Without a threshold, whole numbers are labels, and others from 0 to 1 are fractions."""

    def __init__(
        self,
        path: Path,
        layers: Callable[[], Iterable[Array]],
        grid: Grid,
        budget: Budget,
        names: tuple[str, ...] = (),
    ) -> None:
        """``layers`` yields an array indexed [y, x] for each z."""
        super().__init__(path, self._checked_layers, (2, 1, 0), Layout(grid), budget, [path])
        self._path, self._read, self._names = path, layers, names

    def choose_cells(self, threshold: Threshold | None) -> None:
        self.threshold, least, most, are_whole = threshold, 0.0, 0.0, True
        if threshold:
            return
        for layer in self._checked_layers():
            least, most = np.minimum(least, layer.min()), np.maximum(most, layer.max())
            are_whole = are_whole and (
                layer.dtype.kind != "f" or bool((layer == np.floor(layer)).all())
            )
        if least >= 0 and are_whole and most <= MOST_LABELS:
            labels = [replace(LABEL, names=self._names)] * bool(most > 1 or self._names)
            self.layout = Layout(self.layout.grid, tuple(labels))
        elif least >= 0 and most <= 1:
            self.layout = Layout(self.layout.grid, (FRACTION,))
        elif most > 0 and not np.isnan(least):
            self._has_warned = True
            warn(
                f"{self._path}: has values from {least:g} to {most:g}, which are no labels, so all "
                "but zeros count as voxels. Choose others with --threshold."
            )

    def _occupied(self, layer: Array) -> Array:
        channels = self.layout.channels
        return layer.astype(channels[0].dtype, copy=False) if channels else super()._occupied(layer)

    def _checked_layers(self) -> Iterator[Array]:
        with decoding(self._path):
            yield from self._read()
