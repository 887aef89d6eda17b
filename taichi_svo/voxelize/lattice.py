"""Turn a mesh's triangles into `triangle_records` on the lattice, on the device."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array, halves
from taichi_svo.core.grid import LATTICE_BITS, LATTICE_STEPS
from taichi_svo.core.mesh import NO_TEXTURE, Mesh, PerCorner, Triangles
from taichi_svo.core.placement import rounding_of
from taichi_svo.formats.meshes.normals import triangle_normals
from taichi_svo.kernels.corners import Corners, CornerUploader
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize import triangle_records as column
from taichi_svo.voxelize.feed import group_size_for
from taichi_svo.voxelize.kernels import attributes, binning
from taichi_svo.voxelize.kernels.inputs import DeviceBatch
from taichi_svo.voxelize.settings import VoxelizeSettings


@dataclass(frozen=True)
class Frame:
    """Where the cube of a build lies in a mesh's own coordinates."""

    corner: Array
    side: float
    far_sides: tuple[int, ...]  # of the grid's shape, in lattice steps
    clips: bool  # whether the mesh sticks out of the grid

    @classmethod
    def of(cls, mesh: Mesh, settings: VoxelizeSettings) -> "Frame":
        grid, (low, high) = settings.layout.grid, mesh.bounds()
        # Unless the voxels are cubes, the mesh has been moved into the grid's own coordinates.
        origin, size = (grid.origin, grid.voxel_size) if grid.is_cubic else ((0, 0, 0), 1.0)
        corner = np.array(origin) - mesh.offset
        excess = np.maximum(corner - low, high - corner - np.multiply(grid.shape, size))
        # Without bounds, it can stick out only by rounding.
        clips = settings.may_clip and bool(excess.max() > rounding_of((low, high), size))
        far_sides = tuple(cells << (LATTICE_BITS - grid.depth) for cells in grid.shape)
        return cls(corner, size * grid.size, far_sides, clips)

    def snapped(self, positions: Array) -> Array:
        """Return the lattice points that the kernels find for these positions, as float64."""
        points = np.rint((positions - self.corner) * (LATTICE_STEPS / self.side))
        limited: Array = points if self.clips else np.clip(points, 0, self.far_sides)
        return limited + 0.0  # This turns -0 into 0.


class Snapper:
    def __init__(
        self, device: Device, frame: Frame, mesh: Mesh, settings: VoxelizeSettings
    ) -> None:
        self._device, self._clips, self._mesh = device, frame.clips, mesh
        self._width, self._with_materials = settings.record_width, settings.paints_outside
        self._scratch, self._far_sides = Scratch(device), frame.far_sides
        self._uploader = CornerUploader(self._scratch)
        self._frame = device.upload(
            np.append(frame.corner, LATTICE_STEPS / frame.side).view(np.int64)
        )
        self.covered_steps = 0.0  # summed over all batches, as `kernels.binning` defines them

    def records(self, batch: Triangles, first_number: int) -> DeviceBatch:
        """Snap a batch, whose records on a GPU last until the next call. Nothing is clipped yet."""
        device, count = self._device, len(batch)
        records = self._scratch.stand_in("records", np.empty(count * self._width, np.int32))
        snapped = DeviceBatch(records, self._width, count)
        group_size = group_size_for(device, count)
        groups = -(-count // group_size)
        areas = self._scratch.get("areas", groups, np.float32)
        device.launch(
            binning.snap_triangles,
            positions=self._uploader.positions(batch.positions),
            batch=snapped,
            group_size=group_size,
            frame=self._frame,
            far_sides=self._far_sides,
            keep_outside=self._clips,
            areas=areas,
        )
        self.covered_steps += float(device.download(areas, groups, np.float32).sum())
        if self._width > column.GEOMETRY_WIDTH:
            device.launch(attributes.number_records, snapped, halves(first_number))
            self._add_attributes(batch, snapped, first_number)
        return snapped

    def _add_attributes(self, batch: Triangles, snapped: DeviceBatch, first_number: int) -> None:
        count, launch = len(batch), self._device.launch

        def copy(table: Corners, rows_each: int, row_width: int, first: int) -> None:
            launch(attributes.copy_columns, table, rows_each, row_width, snapped, first)

        def copy_numbers(name: str, numbers: Array, first: int) -> None:
            table = self._scratch.upload(name, numbers.astype(np.int32, copy=False))
            copy(Corners(table, table, indexed=False), 1, 1, first)

        def plain(value: float, width: int) -> PerCorner:
            return PerCorner(np.full((1, width), value, np.float32), np.zeros((count, 3), np.int32))

        normals = PerCorner(triangle_normals(batch, self._mesh.triangle_count))
        copy(self._uploader.values("normals", normals), 1, 3, column.NORMAL)
        copy(self._uploader.values("colors", batch.colors or plain(1, 3)), 3, 3, column.COLORS)
        if self._width > column.TEXTURE:
            copy(self._uploader.values("uvs", batch.uvs or plain(0, 2)), 3, 2, column.UVS)
            ids = np.full(count, NO_TEXTURE) if batch.texture_ids is None else batch.texture_ids
            copy_numbers("texture ids", ids, column.TEXTURE)
        if self._width >= column.ALPHA_WIDTH:
            copy(self._uploader.values("alphas", batch.alphas or plain(1, 1)), 3, 1, column.ALPHAS)
        if self._with_materials:  # Where there are none to tell apart, each triangle is its own.
            has_several = batch.materials is not None and len(self._mesh.material_names) > 1
            materials = batch.materials if has_several else first_number + np.arange(count)
            copy_numbers(
                "materials", np.asarray(materials) % 2**column.MATERIAL_BITS, self._width - 1
            )
