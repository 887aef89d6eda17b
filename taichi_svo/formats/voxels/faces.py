"""The exposed faces of the voxels as a mesh: .glb, .obj, or a trimesh object."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.bricks import moved_layer, unpack_bricks
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.channels import COLOR
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import color_bytes
from taichi_svo.core.errors import OutputError
from taichi_svo.core.stream import Layout, VoxelSource, listed_chunks
from taichi_svo.formats.mesh_export import BYTES_PER_TRIANGLE, exported, into_world
from taichi_svo.formats.writer import Destination, Writer

if TYPE_CHECKING:
    import trimesh

_BYTES_PER_BRICK, _BYTES_PER_COLOR = 200, 16


def _exposed(keys: Array, masks: Array, axis: int, step: int, bricks_across: int) -> Array:
    """Return the masks of the voxels that have no neighbour one step along an axis."""
    beside = morton.decode(keys)
    beside[:, axis] += step
    wanted = morton.encode(np.maximum(beside, 0))
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    found = (keys[places] == wanted) & (beside[:, axis] >= 0) & (beside[:, axis] < bricks_across)
    neighbours = np.where(found, masks[places], np.uint64(0))
    covered = np.zeros_like(masks)
    for position in range(4):
        source = masks if 0 <= position + step < 4 else neighbours
        covered |= moved_layer(source, axis, (position + step) % 4, position)
    exposed: Array = masks & ~covered
    return exposed


class Surface:
    """Gathers chunks, and makes the mesh if that takes no more than the budget."""

    def __init__(self, name: object, layout: Layout, budget: Budget, bytes_per_face: int) -> None:
        self._name, self._layout, self._budget = name, layout, budget
        self._bytes_per_face, self._census = bytes_per_face, Census()
        self._keys, self._masks = [np.empty(0, np.int64)], [np.empty(0, np.uint64)]
        self._colors = [np.empty((0, 3), np.uint8)]

    def add(self, chunks: Iterable[Chunk]) -> "Surface":
        """Gather chunks. Beyond the budget only count them, so that `mesh` can state the need."""
        for chunk in chunks:
            self._census += Census.of(chunk)
            if self._need(faces=0) <= self._budget.total:
                self._keys.append(chunk.keys)
                self._masks.append(chunk.masks)
                if self._layout.payload:
                    self._colors.append(color_bytes(chunk.channels[COLOR]))
        return self

    def mesh(self) -> "trimesh.Trimesh":
        """Return the mesh in grid coordinates. Without colours, faces share their vertices."""
        import trimesh

        what = f"{self._name}: the mesh of voxel faces"
        if self._need(faces=0) > self._budget.total:
            self._budget.require(what, self._need(self._census.faces), is_estimate=True)
        keys, masks = np.concatenate(self._keys), np.concatenate(self._masks)
        sides = [(axis, step) for axis in range(3) for step in (-1, 1)]
        exposed = [_exposed(keys, masks, *side, -(-self._layout.grid.size // 4)) for side in sides]
        self._budget.require(what, self._need(np.bitwise_count(exposed).sum(dtype=np.int64)))
        owners = [unpack_bricks(keys, side) for side in exposed]
        quads = [morton.decode(k)[:, None] + _quad(*s) for k, s in zip(owners, sides, strict=True)]
        vertices = np.concatenate(quads).reshape(-1, 3)
        faces = np.arange(len(vertices)).reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        if self._layout.payload:
            ranks = np.searchsorted(unpack_bricks(keys, masks), np.concatenate(owners))
            colors = np.concatenate(self._colors)[ranks].repeat(4, axis=0)
            return trimesh.Trimesh(vertices, faces, vertex_colors=colors, process=False)
        grouping: Any = trimesh.grouping
        first, inverse = grouping.unique_rows(vertices)
        return trimesh.Trimesh(vertices[first], inverse[faces], process=False)

    def _need(self, faces: float) -> float:
        return _memory_for(self._layout, replace(self._census, faces=faces), self._bytes_per_face)


def _memory_for(layout: Layout, census: Census, bytes_per_face: int) -> float:
    bricks = max(census.bricks, census.voxels / 64)
    colors = _BYTES_PER_COLOR * census.voxels * layout.payload
    return _BYTES_PER_BRICK * bricks + colors + bytes_per_face * census.faces


def _quad(axis: int, step: int) -> Array:
    """Return the corners of one side of the unit cube, counter-clockwise from outside."""
    corners = np.array([(0, 0, 0), (0, 1, 0), (0, 1, 1), (0, 0, 1)], np.int32)
    corners[:, 0] = step > 0
    return np.roll(corners, axis, axis=1)[::step]


def world_mesh(source: VoxelSource, budget: Budget) -> "trimesh.Trimesh":
    layout, chunks = source.layout, listed_chunks(source, budget.chunk_voxels(payload=True))
    mesh = Surface("to_trimesh", layout, budget, 2 * BYTES_PER_TRIANGLE[".glb"]).add(chunks).mesh()
    return into_world(mesh, layout.grid)


class FaceWriter(Writer):
    holds = (COLOR,)

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._suffix = self.output.path.suffix.lower()
        face_bytes = 2 * BYTES_PER_TRIANGLE[self._suffix]
        self._surface = Surface(self.output.path, self.layout, destination.budget, face_bytes)

    @staticmethod
    def memory_bytes(path: Path, layout: Layout, census: Census) -> float:
        return _memory_for(layout, census, 2 * BYTES_PER_TRIANGLE[path.suffix.lower()])

    def add(self, chunk: Chunk) -> None:
        self._surface.add([chunk])

    def finish(self) -> None:
        mesh, grid = self._surface.mesh(), self.layout.grid
        if not len(mesh.faces):
            raise OutputError(f"{self.output.path}: there are no voxels to make a mesh of.")
        self.output.create().write(exported(mesh, grid, self._suffix, self.layout.payload))
