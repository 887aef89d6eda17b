"""Data-oriented objects whose methods a user's own kernels call."""

from typing import Any

from taichi_svo.arrays import Array
from taichi_svo.chunks import Layout
from taichi_svo.kernels import sample, traverse
from taichi_svo.kernels.decorators import kernel, public_func
from taichi_svo.kernels.program import finalize_fields, take_fields_builder
from taichi_svo.kernels.runtime import Value, ivec3, taichi_type, ti, vec3

_Hit = ti.types.struct(hit=ti.i32, distance=ti.f32, voxel=ivec3, normal=vec3, color=vec3)


@kernel
def _load(values: ti.types.ndarray(ndim=1), field: Value) -> None:
    for i in range(values.shape[0]):
        field[i] = values[i]


class _Placed:
    """Flat fields in an SNode tree of their own, for a grid somewhere in the world."""

    def __init__(self, layout: Layout, arrays: list[Array]) -> None:
        self.grid_size, self.voxel_size = layout.grid_size, layout.voxel_size
        self._origin = layout.cube.origin
        builder = take_fields_builder()
        self._fields = [ti.field(taichi_type(array.dtype)) for array in arrays]
        for array, field in zip(arrays, self._fields, strict=True):
            builder.dense(ti.i, len(array)).place(field)
        self._snode_tree: Any = finalize_fields(builder)
        for array, field in zip(arrays, self._fields, strict=True):
            _load(array, field)

    def destroy(self) -> None:
        """Free the device memory. Kernels that use this object must not run again."""
        if self._snode_tree is not None:
            self._snode_tree.destroy()
            self._snode_tree = None

    @public_func
    def to_grid(self, point: Value) -> vec3:
        """A point in world coordinates, measured in voxels from the cube's corner."""
        return ti.cast((point - ti.Vector(self._origin)) / self.voxel_size, ti.f32)


@ti.data_oriented
class DeviceTree(_Placed):
    """A tree in Taichi fields, made by `Tree.to_device`. It lasts until ``ti.reset()``."""

    def __init__(self, layout: Layout, words: Array, ranks: Array, appearances: Array) -> None:
        super().__init__(layout, [words, ranks, appearances])
        self._words, self._ranks, self._appearances = self._fields
        self._depth, self._has_payload = layout.depth, layout.payload

    @public_func
    def contains(self, voxel: ivec3) -> ti.u1:
        """Whether the voxel with these integer grid coordinates is set."""
        return traverse.contains(self._words, self._depth, ti.cast(voxel, ti.i32))

    @public_func
    def raycast(self, origin: Value, direction: vec3) -> Any:
        """The first voxel on a ray in world coordinates, as a struct with the fields of `Hits`."""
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

    def __init__(self, layout: Layout, distances: Array) -> None:
        super().__init__(layout, [distances.reshape(-1)])
        (self._distances,) = self._fields

    @public_func
    def trilinear(self, point: Value) -> ti.f32:
        """The distance, interpolated from eight grid points."""
        return self._look_up(point, sample.trilinear)

    @public_func
    def tetrahedral(self, point: Value) -> ti.f32:
        """The distance, interpolated from four grid points."""
        return self._look_up(point, sample.tetrahedral)

    @ti.func
    def _look_up(self, point: Value, interpolate: Value) -> ti.f32:
        first, shares, outside = sample.locate(self.grid_size, self.to_grid(point))
        value = interpolate(self._distances, self.grid_size, first, shares)
        if outside > 0:
            value = ti.sqrt(value * value + outside * ti.f32(self.voxel_size**2))
        return value
