"""LAS and LAZ point clouds, streamed by laspy."""

import struct
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import TypedScale, unit_colors
from taichi_svo.core.errors import InputError, reading
from taichi_svo.core.mesh import Triangles
from taichi_svo.formats.extras import require, run_apart
from taichi_svo.formats.meshes.checks import report_left_out, truncated
from taichi_svo.formats.meshes.indexed import (
    VERTEX,
    Columns,
    IndexedMesh,
    attribute_table,
    position_table,
)

# This reads the signature, the points' offset, the number of records before them, and their format.
_HEADER = struct.Struct("<4s92xIIB")
_LEAST_RECORD_BYTES = 54
_COMPRESSED = 0x80


class _Points(NamedTuple):
    positions: Array
    colors: Array | None
    withheld: int


class LasCloud(IndexedMesh):
    def __init__(self, path: Path, budget: Budget) -> None:
        super().__init__(path, budget, position_table(budget))
        written, scale = attribute_table(budget, 3), TypedScale()
        withheld, low_bytes = 0, False
        for points in _checked_batches(path, budget.batch_triangles):
            self.positions.append(points.positions)
            withheld += points.withheld
            if points.colors is not None:
                written.append(scale.observed(points.colors, np.uint16))
                self.has_colors |= bool(points.colors.any())  # A scan without a camera has zeros.
                low_bytes |= bool((points.colors & 255).any())
        report_left_out(path, {"withheld points": withheld})
        if not len(self.positions):
            raise InputError(f"{path}: has no points.")
        # The specification has a camera's bytes stored times 256, which leaves white under 65535.
        self._colors = written.mapped(
            scale.unit_colors if low_bytes else partial(unit_colors, white=255 * 256)
        )
        self.use_points()
        self.complete()

    def add_attributes(self, batch: Triangles, columns: Columns) -> None:
        if self.has_colors:
            batch.colors = self._colors.per_corner(columns[VERTEX], batch.positions)


def _checked_batches(path: Path, size: int) -> Iterator[_Points]:
    is_compressed = _check_header(path)
    require("laspy", path, "LAS")
    if is_compressed:
        require("lazrs", path, "LAZ")
    try:
        # On some damage, lazrs ends its process.
        yield from run_apart(_batches, path, size) if is_compressed else _batches(path, size)
    except Exception as error:  # laspy raises errors of many types.
        raise InputError(f"{path}: is truncated or damaged. Copy or export it again.") from error


def _batches(path: Path, size: int) -> Iterator[_Points]:
    laspy = import_module("laspy")
    with laspy.open(path, read_evlrs=False) as reader, np.errstate(all="ignore"):
        missing, point_format = reader.header.point_count, reader.header.point_format
        has_colors = "red" in point_format.dimension_names
        for points in reader.chunk_iterator(max(1, min(size, 64 * size // point_format.size))):
            missing -= len(points)
            is_kept = np.asarray(points.withheld) == 0
            colors = (
                np.column_stack([points.red, points.green, points.blue])[is_kept]
                if has_colors
                else None
            )
            yield _Points(
                np.column_stack([points.x, points.y, points.z])[is_kept],
                colors,
                int((~is_kept).sum()),
            )
    if missing:
        raise EOFError


def _check_header(path: Path) -> bool:
    """Check the counts, which laspy would trust, and return whether the points are compressed."""
    with reading(path), path.open("rb") as file:
        start, size = file.read(_HEADER.size), path.stat().st_size
    if len(start) < _HEADER.size or not start.startswith(b"LASF"):
        raise InputError(f"{path}: is not a LAS file. Check its extension.")
    _, offset, records, point_format = _HEADER.unpack(start)
    if not _LEAST_RECORD_BYTES * records <= offset <= size:
        raise truncated(path, "the header is longer than the file")
    return bool(point_format & _COMPRESSED)
