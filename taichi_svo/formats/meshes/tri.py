"""ooc_svo_builder's .tri and .tridata: a text header and float32 triangles.

The vertices are stored minus the low corner of the header's box.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.grid import Cube
from taichi_svo.core.mesh import Bounds, Mesh, PerCorner, Triangles, unit_vectors
from taichi_svo.formats.finding import companion, require_size
from taichi_svo.formats.headers import header_count, read_header
from taichi_svo.formats.meshes.kernels.triangles import fill_tridata
from taichi_svo.formats.meshes.normals import device_for_mesh
from taichi_svo.kernels.corners import CornerUploader
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.publish import Output
from taichi_svo.storage.records import RecordFile

DATA_SUFFIX = ".tridata"
GEOMETRY_FLOATS = 9
PAYLOAD_FLOATS = 21  # the corners, one normal, and a colour for each corner
_PRINTED_DIGITS = 6  # what tri_convert keeps of the box
_FLOAT32_ROUNDING = 2.0**-23
_FAR_OFF = 1e-4  # a share of the side


@dataclass(frozen=True)
class Header:
    triangles: int
    geometry_only: bool
    low: tuple[float, ...]
    high: tuple[float, ...]
    rounding: float = 0.0  # how far the box's sides may be off, as printed

    def encode(self) -> bytes:
        # Writing all 17 digits tells readers that the box was not rounded.
        box = " ".join(f"{value:#.17g}" for value in (*self.low, *self.high))
        return (
            f"#tri 1\nntriangles {self.triangles}\ngeo_only {int(self.geometry_only)}\n"
            f"bbox  {box}\nEND\n"
        ).encode()

    @classmethod
    def read(cls, path: Path) -> "Header":
        fields = read_header(path, "#tri", {"ntriangles": 1, "geo_only": 1, "bbox": 6})
        triangles, flag = (header_count(path, fields, key) for key in ("ntriangles", "geo_only"))
        if flag > 1:
            raise InputError(f"{path}: geo_only must be 0 or 1, not {flag}.")
        try:
            printed = [Decimal(word) for word in fields["bbox"]]
            box = [float(number) for number in printed]
        except (InvalidOperation, ValueError):
            box = [math.nan]
        if not all(abs(value) < 1e38 for value in box) or np.less(box[3:], box[:3]).any():
            raise InputError(f"{path}: bbox must be six finite numbers, the low corner first.")
        largest = max(map(abs, box))
        rounding = 0.0
        if largest and all(len(number.as_tuple().digits) <= _PRINTED_DIGITS for number in printed):
            last_digit = 10.0 ** (math.floor(math.log10(largest)) + 1 - _PRINTED_DIGITS)
            rounding = last_digit + 2 * _FLOAT32_ROUNDING * largest
        return cls(triangles, bool(flag), tuple(box[:3]), tuple(box[3:]), rounding)

    def records(self, path: Path) -> RecordFile:
        """Return the records of the .tridata for the header at ``path``, checking their size."""
        floats = GEOMETRY_FLOATS if self.geometry_only else PAYLOAD_FLOATS
        data = companion(path, DATA_SUFFIX)
        require_size(data, 4 * floats * self.triangles, path)
        return RecordFile(data, np.dtype(("<f4", floats)), self.triangles)


class TriMesh(Mesh):
    """A streamed .tri. Unlike other meshes it brings its cube, and a coordinate offset."""

    def __init__(self, path: Path, budget: Budget) -> None:
        header = Header.read(path)
        self._records = header.records(path)
        self.name = str(path)
        self.files: Sequence[Path] = [path, self._records.path]
        self.triangle_count = header.triangles
        self.has_colors = not header.geometry_only
        if not header.triangles:
            raise InputError(f"{path}: has no triangles. Convert a mesh that has faces.")
        self.box = Bounds(self._records.path)
        for batch in self.batches(budget.batch_triangles, attributes=False):
            self.box.add(batch.corners)
        self.cube, self.offset = _locate(path, header, *self.bounds())

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for span in spans(self.triangle_count, size):
            records = self._records.read(span.start, span.stop)
            vectors = records.reshape(len(records), -1, 3)
            batch = Triangles(PerCorner.of(vectors[:, :3]))
            if attributes and self.has_colors:
                batch.normals = unit_vectors(vectors[:, 3])
                batch.colors = PerCorner.of(unit_colors(vectors[:, 4:]))
            yield batch


def write(output: Output, mesh: Mesh, batches: Iterable[Triangles], geometry_only: bool) -> None:
    """Write a mesh's triangles. A payload needs their ``normals``."""
    file, cube = output.stream(DATA_SUFFIX), mesh.cube
    origin = np.array(cube.origin) - mesh.offset
    floats = GEOMETRY_FLOATS if geometry_only else PAYLOAD_FLOATS
    # Without a payload there is too little to do for kernels to make up for their loading.
    with nullcontext() if geometry_only else device_for_mesh(mesh.triangle_count) as device:
        for batch in batches:
            records = file.reserve(4 * floats * len(batch)).view("<f4").reshape(-1, floats)
            if device:
                _fill_by_kernel(device, batch, origin, records)
            else:
                _fill(batch, origin, records)
            file.advance(records.nbytes)
    file.finish()
    high = tuple(corner + cube.side for corner in cube.origin)
    output.create().write(Header(mesh.triangle_count, geometry_only, cube.origin, high).encode())


def _fill(batch: Triangles, origin: Array, records: Array) -> None:
    records[:, :9] = batch.corners.reshape(-1, 9) - np.tile(origin, 3)
    if batch.normals is not None:
        records[:, 9:12] = batch.normals
        records[:, 12:] = batch.colors.expanded().reshape(-1, 9) if batch.colors else 1


def _fill_by_kernel(device: Device, batch: Triangles, origin: Array, records: Array) -> None:
    assert batch.normals is not None
    uploader = CornerUploader(Scratch(device))
    device.launch(
        fill_tridata,
        positions=uploader.positions(batch.positions),
        count=len(batch),
        origin=origin,
        normals=device.upload(batch.normals),
        has_colors=batch.colors is not None,
        colors=uploader.values("colors", batch.colors or PerCorner(batch.normals)),
        records=records.reshape(-1),
        width=records.shape[1],
    )


def _locate(path: Path, header: Header, low: Array, high: Array) -> tuple[Cube, Array]:
    """Return the cube, and what to add to the stored vertices to get world coordinates."""
    corner = np.array(header.low)
    sides = np.subtract(header.high, header.low)
    # Programs that work in float32 are off by its rounding at the box's position.
    noise = 2 * _FLOAT32_ROUNDING * max(np.abs([header.low, header.high]).max(), high.max())
    slack = max(header.rounding, noise)
    side = float(sides[0])
    if np.ptp(sides) > 2 * slack:
        side = float(sides.max())
        warn(f"{path}: bbox is not a cube, so its longest side is used.")

    if low.min() >= -noise and high.max() <= side + slack:
        reach = float(high.max())
        too_short = reach > side * (1 + _FLOAT32_ROUNDING)
        far_too_long = _FAR_OFF * side < side - reach <= header.rounding
        if too_short or (far_too_long and (high - low).max() >= max(reach - noise, reach / 2) > 0):
            side = reach  # The vertices give the side more exactly than the rounded box does.
        return Cube.at(corner, side or 1.0), corner
    if (low >= corner - slack).all() and (high <= corner + side + slack).all():
        warn(f"{path}: the vertices do not fit [0, side] but fit bbox; read as world coordinates.")
        corner = np.minimum(corner, low)
        return Cube.at(corner, max(side, (high - corner).max()) or 1.0), np.zeros(3)
    raise InputError(
        f"{path}: the vertices, from {low.tolist()} to {high.tolist()}, fit neither "
        f"[0, {side:g}] nor bbox. Correct bbox, or convert the mesh again."
    )
