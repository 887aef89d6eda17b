"""A mesh in memory as a solid: for exact distances anywhere, and for samples of its surface.

It is snapped, mended and flooded as for a build, on a grid that fits one partition. So it has the
same inside, and that grid matters only where a flood or a buried face does.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from taichi_svo.core.arguments import ignore_progress
from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError, OptionError
from taichi_svo.core.grid import LATTICE_BITS, Cell, Grid
from taichi_svo.core.mesh import Mesh, area_vectors
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.placement import Placement
from taichi_svo.kernels.entries import Entries
from taichi_svo.operations import inside
from taichi_svo.pipeline.devices import device_for, local_runner
from taichi_svo.proximity import exposure
from taichi_svo.proximity.kernels import solid as kernels
from taichi_svo.proximity.kernels import tree
from taichi_svo.proximity.triangle_tree import tree_of
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bin
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.binning import BinnedMesh, bin_mesh, warn_if_open
from taichi_svo.voxelize.kernels.inputs import DeviceBatch
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.textures import Atlas

KERNEL_MODULES = [tree.__name__, kernels.__name__]
USUAL_SIZE, LARGEST_SIZE, _PADDING = 248, 504, 4
_BYTES_PER_TRIANGLE, _POINTS_AT_ONCE = 400, 1 << 18
_MOST_DRAWS = 1000  # for each sample that counts


@dataclass
class _Resident:
    device: Device
    solid: kernels.Solid
    numbers: Array  # of the triangle at each place of the boundary, or -1


class ExactSolid:
    def __init__(
        self,
        mesh: Mesh,
        options: TreeOptions,
        budget: Budget,
        arch: str,
        size: int = USUAL_SIZE,
        warns: bool = True,
    ) -> None:
        """Unless the options make a solid, distances have no sign."""
        budget.require(
            f"{mesh.name}: its search structure", _BYTES_PER_TRIANGLE * mesh.triangle_count
        )
        box = Placement(size, crop=True).grid(
            (mesh.bounds()[0] + mesh.offset, mesh.bounds()[1] + mesh.offset)
        )
        self.grid, self.arch, self._name = box.padded(_PADDING), arch, mesh.name
        self.device_name = arch
        self.unit = self.grid.cube.side / 2**LATTICE_BITS  # a lattice step in the world
        spool, options = (
            Spool(budget.times(8)),
            replace(options, paint="first", rule="conservative", solid=options.is_solid),
        )
        self._settings = settings = VoxelizeSettings.for_mesh(mesh, self.grid, options, spool)
        with device_for(arch, settings.binning_modules) as device:
            binned = bin_mesh(device, mesh, settings, budget, spool, ignore_progress)
        if warns:
            warn_if_open(binned)
        (cell,) = binned.cells
        self._records, self._has_area = _rows(cell.triangles), _with_area(mesh, budget)
        numbers = (
            np.flatnonzero(self._has_area)
            if self._has_area.any()
            else np.arange(mesh.triangle_count)
        )
        self._boundary = self._shell = self._faces = self._records[numbers, :9]
        self._numbers, self._centres = numbers, Chunk.empty(Cell(self.grid.depth))
        self._rule, self._is_plain = kernels.UNSIGNED, False
        self._resident: _Resident | None = None
        if options.is_solid:
            self._find_inside(binned, _rows(cell.patches), budget)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_resident": None}

    @property
    def has_colors(self) -> bool:
        return self._settings.layout.payload

    @property
    def fingerprint(self) -> int:
        return zlib.crc32(np.ascontiguousarray(self._faces[:: len(self._faces) // 1000 + 1]).data)

    @contextmanager
    def on_device(self, needs_taichi: bool = False) -> Iterator[_Resident]:
        with device_for(self.arch, KERNEL_MODULES, needs_taichi) as device:
            if self._resident is None or self._resident.device is not device:
                boundary, order = tree_of(Scratch(device), self._boundary, (0, 0, 0), 1)
                shell = boundary if self._shell is self._boundary else _tree(device, self._shell)
                centres = Entries.of(self._centres, Scratch(device), "centres")
                solid = kernels.Solid(boundary, shell, self._rule, centres, self.grid.depth)
                self._resident = _Resident(device, solid, self._numbers[order])
            self.device_name = device.arch
            yield self._resident

    def measure(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the signed distances of (n, 3) world points, the closest points and triangles."""
        distances, closest, numbers = (
            np.empty(len(points)),
            np.empty(points.shape),
            np.empty(len(points), np.int64),
        )
        with self.on_device() as resident:
            device, scratch = resident.device, Scratch(resident.device)
            for span in spans(len(points), _POINTS_AT_ONCE):
                count, steps = span.stop - span.start, self._on_lattice(points[span])
                found = (
                    scratch.get("distances", count, np.float32),
                    scratch.get("closest", 3 * count, np.float32),
                    scratch.ints("places", count),
                )
                device.launch(
                    kernels.measure_points,
                    resident.solid,
                    scratch.upload("points", steps),
                    count,
                    *found,
                )
                distances[span] = device.download(found[0], count, np.float32) * np.float64(
                    self.unit
                )
                closest[span] = self._in_world(device.download(found[1], 3 * count, np.float32))
                numbers[span] = resident.numbers.take(device.download(found[2], count, np.int32))
        return distances, closest, numbers

    def field(self, grid: Grid) -> Array:
        """Return the unsigned distance at each centre of a grid."""
        distances, (across, high, deep) = np.empty(grid.shape, np.float32), grid.shape
        self._on_lattice(grid.to_world(np.array([(0, 0, 0), grid.shape])))
        with self.on_device() as resident:
            device, scratch = resident.device, Scratch(resident.device)
            for span in spans(across, max(1, 8 * _POINTS_AT_ONCE // (high * deep))):
                first, part = (
                    self._on_lattice(grid.to_world(np.array([[span.start, 0, 0]]) + 0.5)),
                    distances[span],
                )
                target, step = (
                    scratch.stand_in("rows", part.reshape(-1)),
                    grid.voxel_size / self.unit,
                )
                x, y, z = part.shape
                device.launch(
                    kernels.measure_rows,
                    resident.solid.boundary,
                    first.tolist(),
                    step,
                    (x, y, z),
                    self.unit,
                    target,
                )
                device.copy(target, part.reshape(-1), part.size)
        return distances

    def surface(self, count: int, seed: int) -> tuple[Array, Array, Array]:
        """Return so many points of the surface in the world, their normals and their colours."""
        corners = self._records[:, :9].reshape(-1, 3, 3)
        vectors = area_vectors(corners)
        areas = np.cumsum(np.linalg.norm(vectors, axis=1) * self._has_area)
        if not areas[-1]:
            raise InputError(f"{self._name}: has no surface to take samples of.")
        starts = (np.append(0, areas[:-1]) / areas[-1] * 2.0**kernels.AREA_BITS).astype(np.int64)
        side = (1 if np.vdot(vectors, corners[:, 0]) >= 0 else -1) * self._is_plain
        samples = np.concatenate(
            [
                np.empty((0, kernels.SAMPLE_WIDTH), np.float32),
                *self._drawn(starts, side, count, seed),
            ]
        )[:count]
        return (
            self._in_world(samples[:, :3].ravel()),
            samples[:, 3:6].copy(),
            samples[:, 6:9].copy(),
        )

    def _drawn(self, areas: Array, side: int, wanted: int, seed: int) -> Iterator[Array]:
        with self.on_device() as resident:
            device, scratch, settings = resident.device, Scratch(resident.device), self._settings
            batch = DeviceBatch(device.upload(self._records), self._records.shape[1], len(areas))
            atlas = Atlas(device, settings.textures).words
            faces = kernels.Faces(
                batch, device.upload(areas), atlas, settings.has_linear_colors, self.has_colors
            )
            all_faces, drawn, found = None if side else _tree(device, self._faces), 0, 0
            while found < wanted:
                if drawn > _MOST_DRAWS * (found + 100):
                    raise InputError(f"{self._name}: nearly all of its faces are buried.")
                count = min(
                    _POINTS_AT_ONCE, wanted - found if side else 3 * (wanted - found) + 1000
                )
                rows = scratch.get("samples", kernels.SAMPLE_WIDTH * count, np.float32)
                first = scratch.upload("first", np.array([seed + drawn], np.int64))
                device.launch(kernels.draw_samples, faces, first, count, side, rows)
                if all_faces:
                    device.launch(kernels.judge_samples, resident.solid, all_faces, count, rows)
                samples = device.download(rows, kernels.SAMPLE_WIDTH * count, np.float32).reshape(
                    count, -1
                )
                yield (samples := samples if side else samples[samples[:, -1] > 0])
                drawn, found = drawn + count, found + len(samples)

    def _find_inside(self, binned: BinnedMesh, membranes: Array, budget: Budget) -> None:
        columns = [_rows(column.triangles)[:, :9] for column in binned.interior.columns]
        binned = replace(binned, settings=replace(binned.settings.for_walls(), needs_centres=True))
        with local_runner(self.arch, inside.kernel_modules(binned), budget) as runner:
            interior = inside.interior_of(runner, binned, budget)
        assert interior.voxels is not None
        centres, root = interior.voxels.within(Cell(self.grid.depth)), Cell(self.grid.depth)
        self._is_plain = not interior.buries_faces and len(columns[0]) == len(self._records)
        if len(membranes):
            self._boundary = np.vstack([self._faces, membranes])
            self._numbers = np.append(self._numbers, np.full(len(membranes), -1))
        if binned.needs_flood:
            self._rule, self._shell, self._centres = kernels.BY_SIGHT, self._boundary, centres
        else:
            self._rule = kernels.BY_WINDING
            self._shell = self._shell if len(columns[0]) == len(self._shell) else columns[0]
        if interior.buries_faces:
            with device_for(self.arch, exposure.KERNEL_MODULES) as device:
                sifter = exposure.Exposure(device, self.grid.depth, centres, interior.has_plugs)
                pieces = sifter.boundary(self._boundary, sifter.sight(self._boundary, root, 0))
            pieces = pieces[np.lexsort(pieces.T)]  # Threads list them in any order.
            self._boundary, self._numbers = (
                pieces[:, :9].copy(),
                np.append(self._numbers, -1)[pieces[:, 9]],
            )

    def _on_lattice(self, points: Array) -> Array:
        steps = (points.ravel() - np.tile(self.grid.origin, len(points))) / self.unit
        if not np.abs(steps).max() < kernels.FARTHEST / 2:
            raise OptionError(f"{self._name}: a point is over 500,000 times its size away from it.")
        return np.asarray(steps, np.float32)

    def _in_world(self, steps: Array) -> Array:
        points: Array = steps * np.float64(self.unit) + np.tile(self.grid.origin, len(steps) // 3)
        return points.reshape(-1, 3)


def _rows(triangles: Bin) -> Array:
    return np.concatenate([np.empty((0, triangles.width), np.int32), *triangles.segments()])


def _tree(device: Device, triangles: Array) -> tree.Tree:
    return tree_of(Scratch(device), triangles, (0, 0, 0), 1)[0]


def _with_area(mesh: Mesh, budget: Budget) -> Array:
    """Flag the triangles that are more than a line, by more than their coordinates' rounding."""
    flags, rounding = [], 4 * np.spacing(np.abs(mesh.bounds()).max())
    for corners in (batch.corners for batch in mesh.batches(budget.batch_triangles, False)):
        lengths = np.abs(corners[:, 1:] - corners[:, :1]).reshape(-1, 6).sum(axis=1)
        flags.append(np.abs(area_vectors(corners)).sum(axis=1) > rounding * lengths)
    return np.concatenate(flags)
