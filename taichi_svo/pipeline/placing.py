"""Choose the grid of a job, and bring a mesh into the coordinates that the voxelizer takes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from taichi_svo.core.assembly import AssemblyOptions
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import OTHER_SPACE, Grid
from taichi_svo.core.mesh import Mesh
from taichi_svo.formats import table
from taichi_svo.formats.meshes.derived import Moved


def grid_of_file(path: Path, budget: Budget) -> Grid:
    """Return the grid of a file of voxels or of a field, without reading those."""
    from taichi_svo.formats import npz_archive

    if path.suffix.lower() == ".npz" and "format" in npz_archive.member_names(path):
        return npz_archive.grid_of(path, budget)
    if not table.holds_voxels(path):
        raise OptionError(f"{path}: has no grid. --like takes a volume image, a tree or a field.")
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
