"""The exposed faces of the voxels as a mesh: .glb, .obj, or a trimesh object."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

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
from taichi_svo.formats.mesh_files import MeshPiece, write_mesh
from taichi_svo.formats.writer import Destination, Writer

if TYPE_CHECKING:
    import trimesh

_BYTES_PER_BRICK, _BYTES_PER_COLOR, _BYTES_PER_FACE = 200, 16, 600
_BYTE_PLACES = np.array([1 << 16, 1 << 8, 1])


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

    def __init__(self, name: object, layout: Layout, budget: Budget) -> None:
        self._name, self._layout, self._budget = name, layout, budget
        self._census = Census()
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

    def mesh(self, merges: bool) -> MeshPiece:
        """Return the mesh in grid coordinates. Without colours, faces share their vertices."""
        what = f"{self._name}: the mesh of voxel faces"
        if self._need(faces=0) > self._budget.total:
            self._budget.require(what, self._need(self._census.faces), is_estimate=True)
        keys, masks = np.concatenate(self._keys), np.concatenate(self._masks)
        sides = [(axis, step) for axis in range(3) for step in (-1, 1)]
        exposed = [_exposed(keys, masks, *side, -(-self._layout.grid.size // 4)) for side in sides]
        self._budget.require(what, self._need(np.bitwise_count(exposed).sum(dtype=np.int64)))
        voxels, quads, shades = unpack_bricks(keys, masks) if self._layout.payload else None, [], []
        colors = np.concatenate(self._colors).astype(np.int32) @ _BYTE_PLACES
        for (axis, step), owners in zip(
            sides, (unpack_bricks(keys, side) for side in exposed), strict=True
        ):
            own = (
                np.zeros_like(owners) if voxels is None else colors[np.searchsorted(voxels, owners)]
            )
            lows, sizes = morton.decode(owners), np.ones((len(owners), 3), np.int32)
            for along in ((axis + 1) % 3, (axis + 2) % 3) if merges and len(owners) else ():
                lows, sizes, own = _merged(lows, sizes, own, along)
            quads.append(lows[:, None] + sizes[:, None] * _quad(axis, step))
            shades.append(own)
        vertices = np.concatenate(quads).reshape(-1, 3)
        faces = np.arange(len(vertices)).reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        if voxels is not None:
            rgb = np.concatenate(shades).repeat(4)[:, None] // _BYTE_PLACES % 256
            return MeshPiece(vertices.astype(np.float64), faces, rgb / np.float32(255))
        _, first, inverse = np.unique(
            vertices.view("S12")[:, 0], return_index=True, return_inverse=True
        )
        return MeshPiece(vertices[first].astype(np.float64), inverse[faces])

    def _need(self, faces: float) -> float:
        return _memory_for(self._layout, replace(self._census, faces=faces))


def _memory_for(layout: Layout, census: Census) -> float:
    bricks = max(census.bricks, census.voxels / 64)
    colors = _BYTES_PER_COLOR * census.voxels * layout.payload
    return _BYTES_PER_BRICK * bricks + colors + _BYTES_PER_FACE * census.faces


def _merged(lows: Array, sizes: Array, colors: Array, axis: int) -> tuple[Array, Array, Array]:
    """Join rectangles that follow one another along an axis, and have equal widths and colours."""
    rest = np.column_stack([np.delete(lows, axis, 1), np.delete(sizes, axis, 1), colors])
    order = np.lexsort([lows[:, axis], *rest.T[:2]])
    lows, sizes, rest = lows[order], sizes[order], rest[order]
    follows = (rest[1:] == rest[:-1]).all(axis=1) & (np.diff(lows[:, axis]) == 1)
    firsts = np.flatnonzero(np.append(True, ~follows))
    sizes = sizes[firsts]
    sizes[:, axis] = np.diff(firsts, append=len(lows))
    return lows[firsts], sizes, rest[firsts, -1]


def _quad(axis: int, step: int) -> Array:
    """Return the corners of one side of the unit cube, counter-clockwise from outside."""
    corners = np.array([(0, 0, 0), (0, 1, 0), (0, 1, 1), (0, 0, 1)], np.int32)
    corners[:, 0] = step > 0
    return np.roll(corners, axis, axis=1)[::step]


def world_mesh(source: VoxelSource, budget: Budget, merges: bool) -> "trimesh.Trimesh":
    layout, chunks = source.layout, listed_chunks(source, budget.chunk_voxels(payload=True))
    return Surface("to_trimesh", layout, budget).add(chunks).mesh(merges).as_trimesh(layout.grid)


class FaceWriter(Writer):
    holds = (COLOR,)

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._to, self._surface = (
            destination,
            Surface(self.output.path, self.layout, destination.budget),
        )

    @staticmethod
    def memory_bytes(path: Path, layout: Layout, census: Census) -> float:
        return _memory_for(layout, census)

    def add(self, chunk: Chunk) -> None:
        self._surface.add([chunk])

    def finish(self) -> None:
        merges = self.output.path.suffix.lower() == ".glb" or self._to.finish.simplify is not None
        if not write_mesh(self._to, [self._surface.mesh(merges)], self.layout.payload):
            raise OutputError(f"{self.output.path}: there are no voxels to make a mesh of.")
