"""What the pipeline needs from a triangle mesh and its textures, whatever its format or size."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from taichi_svo.core.arrays import Array, point_bounds
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Cube

RED, ALPHA = 0, 3
NO_TEXTURE = -1
_LARGEST = 1e37  # A cube's side has to fit the float32 fields of .tridata and .svdag.


class Image(Protocol):
    """sRGB texels, which need not be in memory."""

    @property
    def width(self) -> int: ...

    @property
    def height(self) -> int: ...

    def strips(self) -> Iterator[Array]:
        """Yield the image as strips of (rows, width, 4) uint8 RGBA, from the top down."""


class Wrap(IntEnum):
    """What lies beyond an image's sides."""

    REPEAT = 0
    CLAMP = 1
    MIRROR = 2


@dataclass(frozen=True)
class Cutout:
    """A surface is absent where one channel of an image is below ``least``."""

    image: Image | None  # None stands for opaque white.
    channel: int
    least: int  # from 1 to 256


@dataclass(frozen=True)
class Texture:
    image: Image | None  # It multiplies the corners' colours. None stands for white.
    wraps: tuple[Wrap, Wrap] = (Wrap.REPEAT, Wrap.REPEAT)  # along u and v
    cutout: Cutout | None = None

    @property
    def images(self) -> tuple[Image | None, Image | None]:
        """The texture's own image, and that of its cutout."""
        return self.image, self.cutout.image if self.cutout else None


@dataclass(frozen=True)
class PerCorner:
    """A value for each corner of n triangles, as a row of a table that corners may share."""

    table: Array  # (rows, k) floats
    indices: Array | None = None  # (n, 3) rows; without them, each corner has the next row

    @staticmethod
    def of(values: Array) -> "PerCorner":
        """Wrap (n, 3, k) values, so that each corner has a row of its own."""
        return PerCorner(values.reshape(-1, values.shape[2]))

    def __getitem__(self, triangles: slice | Array) -> "PerCorner":
        if self.indices is None:
            return PerCorner.of(self.expanded()[triangles])
        return PerCorner(self.table, self.indices[triangles])

    def turned(self) -> "PerCorner":
        """Return the values with each triangle's corners in reverse."""
        if self.indices is None:
            return PerCorner.of(self.expanded()[:, ::-1])
        return PerCorner(self.table, np.ascontiguousarray(self.indices[:, ::-1]))

    def expanded(self) -> Array:
        """Return the value of every corner, as an (n, 3, k) array."""
        if self.indices is None:
            return self.table.reshape(-1, 3, self.table.shape[1])
        return self.table.take(self.indices, axis=0)


@dataclass
class Triangles:
    """A batch of n triangles. An attribute is None when absent or not asked for."""

    positions: PerCorner  # float32 or float64
    normals: Array | None = None  # (n, 3) float32 of the triangles, unit length or zero
    corner_normals: PerCorner | None = None  # or float32 per corner, which each triangle averages
    colors: PerCorner | None = None  # float32 RGB in [0, 1]
    uvs: PerCorner | None = None  # NaN where absent; v = 0 is the bottom row
    alphas: PerCorner | None = None  # float32; they multiply the channel of a cutout
    texture_ids: Array | None = None  # (n,) int32 index into Mesh.textures, or NO_TEXTURE
    materials: Array | None = None  # (n,) index into Mesh.material_names
    parts: Array | None = None  # (n,) index into Mesh.part_names

    def __len__(self) -> int:
        table, indices = self.positions.table, self.positions.indices
        return len(table) // 3 if indices is None else len(indices)

    def __getitem__(self, chosen: slice | Array) -> "Triangles":
        columns = {name: value[chosen] for name, value in vars(self).items() if value is not None}
        return Triangles(**columns)

    @property
    def corners(self) -> Array:
        """The (n, 3, 3) positions, indexed by triangle, corner and axis."""
        return self.positions.expanded()


class Bounds:
    """The box around the points seen so far, which must be finite."""

    def __init__(self, name: object) -> None:
        self._name = name
        self.low, self.high = np.full(3, np.inf), np.full(3, -np.inf)

    def add(self, points: Array) -> "Bounds":
        if points.size:
            with np.errstate(invalid="ignore"):
                low, high = point_bounds(points.reshape(-1, 3))
            if not (np.abs([low, high]) < _LARGEST).all():
                raise InputError(f"{self._name}: has NaN or infinite vertices. Remove them.")
            self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        return self


class Mesh(ABC):
    """A validated mesh with at least one triangle, which can be streamed any number of times."""

    name: str  # for messages
    files: Sequence[Path]  # every file read, so that no output overwrites one
    triangle_count: int
    box: Bounds  # around the vertices that triangles use
    has_colors = False  # from vertices, faces, materials or textures
    has_uvs = has_alphas = False
    has_linear_colors = False  # True for glTF. Other meshes, and all voxels, are sRGB.
    is_point_cloud = False  # If so, each triangle is one point.
    textures: Sequence[Texture] = ()
    material_names: Sequence[str] = ()  # One without a name, or faces without one, have "".

    part_names: Sequence[str] = ()  # Its objects, nodes or solids are named in the same way.

    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and highest float64 corner of the vertices that triangles use."""
        return self.box.low, self.box.high

    @abstractmethod
    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        """Yield the triangles in order, at most ``size`` at a time."""

    @cached_property
    def offset(self) -> Array:
        """What to add to the vertices to get world coordinates."""
        return np.zeros(3)

    @cached_property
    def cube(self) -> Cube:
        """The cube that a grid spans by default, in world coordinates."""
        return Cube.around(*self.bounds())

    def smooth_normals(self, budget: Budget) -> None:  # noqa: B027
        """If the mesh stores no normals, have `batches` derive them from shared vertices."""


def unit_vectors(vectors: Array) -> Array:
    """Scale ``(n, 3)`` vectors to length 1, as float32. Those without a length become zero."""
    with np.errstate(all="ignore"):
        units = vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]
    units[~np.isfinite(units)] = 0
    result: Array = units.astype(np.float32, copy=False)
    return result


def area_vectors(corners: Array) -> Array:
    """Return each triangle's float64 normal, whose length is twice its area."""
    first = np.subtract(corners[:, 1], corners[:, 0], dtype=np.float64)
    second = np.subtract(corners[:, 2], corners[:, 0], dtype=np.float64)
    return np.cross(first, second)


def face_normals(corners: Array) -> Array:
    return unit_vectors(area_vectors(corners))
