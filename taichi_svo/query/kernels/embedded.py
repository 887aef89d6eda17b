"""Data-oriented objects whose methods a user's own kernels call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import LATTICE_STEPS, Grid
from taichi_svo.core.stream import Layout
from taichi_svo.kernels.vectors import ivec3, vec3
from taichi_svo.proximity.kernels.solid import Solid
from taichi_svo.query.kernels import interpolate, traverse
from taichi_svo.runtime.decorators import func, kernel, public_func
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import Field, FlatArray, IVec3, Vec3, Vector, f32, i32, ti, u1
from taichi_svo.runtime.program import element_type, finalize_fields, take_fields_builder

_INTS, _FLOATS = ti.types.vector(3, ti.i32), ti.types.vector(3, ti.f32)
_Hit = ti.types.struct(hit=ti.i32, distance=ti.f32, voxel=_INTS, normal=_FLOATS, color=_FLOATS)
_Nearest = ti.types.struct(distance=ti.f32, closest=_FLOATS, triangle=ti.i32)


@kernel
def _load(values: FlatArray, field: Field) -> None:
    for i in range(values.shape[0]):
        field[i] = values[i]


class _Placed:
    """Flat fields in an SNode tree of their own, for a grid somewhere in the world."""

    def __init__(self, device: Device, grid: Grid, arrays: list[Array]) -> None:
        self.grid_size, self.voxel_size = grid.size, grid.voxel_size
        self._origin, self._shape = grid.origin, grid.shape
        builder = take_fields_builder()
        self._fields = [ti.field(element_type(array.dtype)) for array in arrays]
        for array, field in zip(arrays, self._fields, strict=True):
            builder.dense(ti.i, len(array)).place(field)
        self._destroy = finalize_fields(builder)
        for array, field in zip(arrays, self._fields, strict=True):
            device.launch(_load, array, field)

    def destroy(self) -> None:
        """Free the device memory. Kernels that use this object must not run again."""
        self._destroy()

    @public_func
    def to_grid(self, point: Vector) -> Vec3:
        """Convert a point in world coordinates into voxels from the cube's corner."""
        return ti.cast((point - ti.Vector(self._origin)) / self.voxel_size, ti.f32)


@ti.data_oriented
class DeviceTree(_Placed):
    """A tree in Taichi fields, made by `Tree.to_device`. It lasts until ``ti.reset()``."""

    def __init__(
        self, device: Device, layout: Layout, words: Array, ranks: Array, appearances: Array
    ) -> None:
        super().__init__(device, layout.grid, [words, ranks, appearances])
        self._words, self._ranks, self._appearances = self._fields
        self._depth, self._has_payload = layout.depth, layout.payload

    @public_func
    def contains(self, voxel: IVec3) -> u1:
        """Return whether the voxel with these integer grid coordinates is set.

        For a world point p, pass ``ti.floor(tree.to_grid(p), ti.i32)``. Only a solid has its
        inside set.
        """
        return traverse.contains(self._words, self._depth, ti.cast(voxel, ti.i32))

    @public_func
    def raycast(self, origin: Vector, direction: Vec3) -> Any:
        """Return the first voxel hit from a world origin along a direction, like one of `Hits`."""
        start, heading = self.to_grid(origin), ti.cast(direction.normalized(), ti.f32)
        distance, voxel, normal = traverse.cast_ray(
            self._words, self._depth, ivec3(0), start, heading, traverse.FARTHEST
        )
        result = _Hit(hit=0, distance=ti.math.inf, voxel=ivec3(-1))
        if distance != traverse.MISS:
            result = _Hit(1, ti.f32(distance * self.voxel_size), voxel, normal, vec3(1))
            if ti.static(self._has_payload):
                rank = traverse.rank_of(self._words, self._ranks, self._depth, voxel)
                result.color = traverse.appearance(self._appearances, rank)[0]
        return result


@ti.data_oriented
class DeviceDistanceField(_Placed):
    """A distance field in a Taichi field, made by `DistanceField.to_device`.

    Both look-ups take a point in world coordinates, and give a lower bound outside the grid.
    """

    def __init__(self, device: Device, grid: Grid, distances: Array) -> None:
        super().__init__(device, grid, [distances.reshape(-1)])
        (self._distances,) = self._fields

    @public_func
    def trilinear(self, point: Vector) -> f32:
        """Return the distance at a point, interpolated from eight grid points."""
        return self._look_up(point, interpolate.trilinear)

    @public_func
    def tetrahedral(self, point: Vector) -> f32:
        """Return the distance at a point, interpolated from four grid points."""
        return self._look_up(point, interpolate.tetrahedral)

    @func
    def _look_up(self, point: Vector, between: Callable[[Field, IVec3, i32, Vec3], f32]) -> f32:
        first, shares, outside = interpolate.locate(ivec3(self._shape), self.to_grid(point))
        value = between(self._distances, ivec3(self._shape), first, shares)
        if outside > 0:
            value = ti.sqrt(value * value + outside * ti.f32(self.voxel_size**2))
        return value


@ti.data_oriented
class DeviceSparseDistanceField(_Placed):
    """A sparse field in Taichi fields, made by `SparseDistanceField.to_device`.

    The look-ups take a point in world coordinates. Beyond the band they give its width, or minus
    that inside.
    """

    def __init__(
        self, device: Device, grid: Grid, limit: float, levels: int, nodes: Array, values: Array
    ) -> None:
        super().__init__(device, grid, [nodes, values])
        self._nodes, self._values = self._fields
        self._limit, self._levels = limit, levels

    @public_func
    def trilinear(self, point: Vector) -> f32:
        """Return the distance at a point, interpolated from eight voxel centres."""
        return self._look_up(point, interpolate.trilinear)

    @public_func
    def tetrahedral(self, point: Vector) -> f32:
        """Return the distance at a point, interpolated from four voxel centres."""
        return self._look_up(point, interpolate.tetrahedral)

    @public_func
    def gradient(self, point: Vector) -> Vec3:
        """Return the distance's gradient at a point: about unit length, or zero off the band."""
        total = vec3(0)
        for corner in range(4):  # These are the corners of a tetrahedron.
            signs = 2 * (ivec3(corner, corner >> 1, corner ^ (corner >> 1)) & 1) - 1
            total += signs * self._look_up(
                point + signs * (self.voxel_size / 2), interpolate.trilinear
            )
        return total / ti.f32(2 * self.voxel_size)

    @func
    def _look_up(self, point: Vector, between: Callable[[Field, IVec3, i32, Vec3], f32]) -> f32:
        in_grid, value = self.to_grid(point), ti.f32(self._limit)
        if ((in_grid >= 0) & (in_grid <= ivec3(self._shape))).all():
            centred = ti.min(ti.max(in_grid - 0.5, 0), ivec3(self._shape) - 1)
            voxel = ti.cast(centred, ti.i32)
            leaf, _ = interpolate.find_leaf(self._nodes, self._levels, voxel)
            if leaf > 0:
                first = interpolate.first_value(leaf, voxel)
                value = between(self._values, ivec3(interpolate.WIDE), first, centred - voxel)
            elif leaf < 0:
                value = -value
        return value


@ti.data_oriented
class DeviceMeshDistance(_Placed):
    """A mesh in Taichi fields, made by `MeshDistance.to_device`."""

    def __init__(self, device: Device, grid: Grid, solid: Solid, numbers: Array) -> None:
        records: tuple[Any, ...] = solid.boundary, solid.shell, solid.centres
        arrays = [
            (n, k, v)
            for n, record in enumerate(records)
            for k, v in vars(record).items()
            if not isinstance(v, int)
        ]
        copies = [
            values if isinstance(values, np.ndarray) else values.to_numpy()
            for _, _, values in arrays
        ]
        super().__init__(device, grid, [*copies, numbers.astype(np.int32)])
        boundary, shell, centres = (
            replace(
                record,
                **{
                    k: field
                    for (n, k, _), field in zip(arrays, self._fields, strict=False)
                    if n == own
                },
            )
            for own, record in enumerate(records)
        )
        self._solid = Solid(boundary, shell, solid.rule, centres, solid.depth)
        self._numbers, self._unit = self._fields[-1], grid.cube.side / LATTICE_STEPS

    @public_func
    def nearest(self, point: Vector) -> Any:
        """Return a struct like `Distances` for a point in world coordinates."""
        origin = ti.Vector(self._origin)
        distance, closest, place = self._solid.measure(
            ti.cast((point - origin) / self._unit, ti.f32)
        )
        return _Nearest(distance * self._unit, closest * self._unit + origin, self._numbers[place])
