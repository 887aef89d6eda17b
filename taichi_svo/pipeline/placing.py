"""Choose the grid of a job, and bring a mesh into the coordinates that the voxelizer takes."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.assembly import AssemblyOptions
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import LATTICE_STEPS, OTHER_SPACE, Grid
from taichi_svo.core.mesh import Mesh
from taichi_svo.formats import table
from taichi_svo.formats.meshes.derived import Moved


class Normalized(NamedTuple):
    """A point p of the model has been moved to ``(p - center) * scale``."""

    center: tuple[float, ...] = (0.0, 0.0, 0.0)
    scale: float = 1.0

    @classmethod
    def of(cls, mesh: Mesh) -> "Normalized":
        low, high = mesh.bounds()
        return cls(
            tuple(((low + high) / 2 + mesh.offset).tolist()), 1 / (float((high - low).max()) or 1)
        )

    def moved(self, mesh: Mesh) -> Mesh:
        return _scaled(mesh, np.array(self.center), np.full(3, self.scale), np.zeros(3))


def _scaled(mesh: Mesh, start: Array, factors: Array, end: Array) -> Mesh:
    matrix = np.diag([*factors, 1])
    matrix[:3, 3] = end - factors * start
    return Moved(mesh, matrix)


def within_margin(grid: Grid, mesh: Mesh, options: AssemblyOptions) -> Mesh:
    """Shrink a mesh by a few lattice steps, or a face at its far side would lie in the margin."""
    if not options.margin or options.bounds is not None:
        return mesh
    low, high = (corner + mesh.offset for corner in mesh.bounds())
    room = (
        np.subtract(grid.shape, 2 * options.margin) - 4 * grid.size / LATTICE_STEPS
    ) * grid.spacing
    return _scaled(mesh, (low + high) / 2, room / np.maximum(high - low, room), (low + high) / 2)


def grid_of_file(path: Path, budget: Budget) -> Grid:
    """Return the grid of a file of voxels or of a field, without reading those."""
    from taichi_svo.formats import npz_archive

    if path.suffix.lower() == ".npz" and "format" in npz_archive.member_names(path):
        return npz_archive.grid_of(path, budget)
    if not table.holds_voxels(path):
        known = " ".join(table.file_extensions("voxels"))
        raise OptionError(f"{path}: has no grid that can be read. --like takes {known}.")
    return table.read_voxels(path, budget).layout.grid


def fitted_grid(mesh: Mesh, options: AssemblyOptions) -> Grid:
    low, high = (corner + mesh.offset for corner in mesh.bounds())
    return options.placement.grid((low, high), mesh.cube)


def in_space(grid: Grid, options: AssemblyOptions) -> Grid:
    """A grid that names no space takes that of the mesh."""
    return replace(grid, space=grid.space or options.space)


def onto(grid: Grid, mesh: Mesh, options: AssemblyOptions) -> Mesh:
    """Move a mesh into the grid's world, and unless the voxels are cubes, on into its indices."""
    flip = OTHER_SPACE if options.space not in (None, grid.space) else np.eye(4)
    matrix = flip if grid.is_cubic else np.linalg.inv(grid.affine(within=0)) @ flip
    return (
        mesh
        if np.array_equal(matrix, np.eye(4))
        else Moved(mesh, matrix, flip.diagonal()[:3].tolist())
    )


def remedy_for_nothing(grid: Grid, mesh: Mesh, options: AssemblyOptions) -> str:
    """Return advice if the mesh would lie within the grid in the other space."""
    other = {"ras": "lps", "lps": "ras"}.get(options.space or grid.space or "")
    centre = np.append(np.mean(mesh.bounds(), axis=0) + mesh.offset, 1)
    there = grid.to_grid((centre if other == grid.space else OTHER_SPACE @ centre)[:3])
    lands = other and (there >= 0).all() and (there <= grid.shape).all()
    return f" With --space {other} the mesh would lie within the grid." if lands else ""
