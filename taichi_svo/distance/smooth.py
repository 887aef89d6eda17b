"""The smooth surface at one distance of a field, by marching cubes."""

import math
from typing import TYPE_CHECKING

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arguments import finite_numbers
from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import OptionError, OutputError
from taichi_svo.core.leaves import LEAF_HEIGHT
from taichi_svo.core.stream import Layout
from taichi_svo.distance.cube_cases import NO_EDGE, triangle_table
from taichi_svo.distance.wide_leaves import (
    CUBE_CORNERS,
    LEAF_WIDTH,
    LEAVES_AT_ONCE,
    BandLeaves,
    WideLeaves,
)
from taichi_svo.formats.mesh_export import BYTES_PER_TRIANGLE, exported
from taichi_svo.formats.writer import Destination, Writer

if TYPE_CHECKING:
    import trimesh

_OFF_THE_CENTRES = 1 / 128  # This margin on an edge keeps vertices from coinciding at a centre.


def check_offset(layout: Layout, offset: float) -> float:
    assert layout.band is not None
    (offset,) = finite_numbers("The offset", [offset], 1)
    if not layout.band.is_signed and offset <= 0:
        raise OptionError(
            "An unsigned field has no surface at that offset. Add --solid, or a positive --offset."
        )
    needed = abs(offset) / layout.grid.voxel_size + 1
    if needed > layout.band.width * (1 + 1e-9):
        raise OptionError(
            f"An offset of {offset:g} needs a wider band. Use --band {math.ceil(needed)} or more."
        )
    return offset


class MeshWriter(Writer):
    takes_solid_spans, holds = True, (DISTANCE,)

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._budget, self._offset = destination.budget, destination.offset
        self._leaves = BandLeaves(self.layout, self._budget)

    def add(self, chunk: Chunk) -> None:
        self._leaves.add(chunk)

    def finish(self) -> None:
        self._leaves.finish()
        path, suffix = self.output.path, self.output.path.suffix.lower()
        size = BYTES_PER_TRIANGLE[suffix]
        mesh = smooth_mesh(path, self._leaves, self._offset, self._budget, size)
        if not len(mesh.faces):
            raise OutputError(f"{path}: the field has no surface at this offset.")
        self.output.create().write(exported(mesh, self.layout.grid, suffix))


def smooth_mesh(
    name: object, leaves: WideLeaves, offset: float, budget: Budget, bytes_per_face: int
) -> "trimesh.Trimesh":
    """Return the surface in grid coordinates. Vertices on the same grid edge are merged."""
    import trimesh

    edges, shares = [np.empty(0, np.int64)], [np.empty(0, np.float32)]
    homes = leaves.keys  # An edge that the surface cuts begins in the band, or next to it.
    for span in spans(len(leaves.keys), LEAVES_AT_ONCE):
        voxels, axes, along = _triangle_corners(leaves, leaves.keys[span], offset)
        keys = morton.encode(voxels)
        edges.append(3 * ((np.searchsorted(homes, keys >> 9) << 9) | (keys & 511)) + axes)
        shares.append(along)
        if (so_far := sum(map(len, edges)) // 3 * bytes_per_face) > budget.total:
            whole = so_far * len(leaves.keys) / span.stop
            budget.require(f"{name}: the smooth mesh", whole, is_estimate=True)
    distinct, first, faces = np.unique(
        np.concatenate(edges), return_index=True, return_inverse=True
    )
    places, axes = np.divmod(distinct, 3)
    vertices = morton.decode((homes[places >> 9] << 9) | (places & 511)) + 0.5
    vertices[np.arange(len(axes)), axes] += np.concatenate(shares)[first]
    return trimesh.Trimesh(vertices, faces.reshape(-1, 3), process=False)


def _triangle_corners(leaves: WideLeaves, keys: Array, offset: float) -> tuple[Array, Array, Array]:
    """Return each triangle corner's grid edge, as a voxel and an axis, and its place along it."""
    values = leaves.at(keys) - np.float32(offset)
    is_inside = (values < 0).view(np.uint8)
    cases = np.zeros((len(keys), *[LEAF_WIDTH] * 3), np.uint8)
    for corner, (x, y, z) in enumerate(CUBE_CORNERS):
        cases |= is_inside[:, x : x + LEAF_WIDTH, y : y + LEAF_WIDTH, z : z + LEAF_WIDTH] << corner
    cubes = np.argwhere((cases != 0) & (cases != 255))
    origins = morton.decode(keys) << LEAF_HEIGHT
    cubes = cubes[(origins[cubes[:, 0]] + cubes[:, 1:] < leaves.grid.last_voxel).all(axis=1)]
    listed = triangle_table()[cases[tuple(cubes.T)]].reshape(len(cubes), 15)
    corners, axes = np.divmod(listed[listed != NO_EDGE], 3)
    cubes = cubes.repeat((listed != NO_EDGE).sum(axis=1), axis=0)
    owners, starts = cubes[:, 0], cubes[:, 1:] + CUBE_CORNERS[corners]
    low, high = (
        values[(owners, *ends.T)] for ends in (starts, starts + np.eye(3, dtype=int)[axes])
    )
    along = np.clip(low / (low - high), _OFF_THE_CENTRES, 1 - _OFF_THE_CENTRES)
    return origins[owners] + starts, axes, along
