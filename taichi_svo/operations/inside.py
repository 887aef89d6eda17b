"""Work out the whole inside of a mesh before it is voxelized, where that takes a flood.

By the default rule the inside is what the winding number says, and any *pocket* that this and the
surface enclose, but for cavities. With ``--fill outer`` it is what the surface alone encloses.

The centres of surface voxels are settled by a second flood, which passes the `gates` that are open.
It could slip through a pinhole and run along the inner side of a wall. So a centre that is one open
step from a pocket belongs to that pocket beforehand.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import warn
from taichi_svo.kernels.entries import Entries
from taichi_svo.operations import flood, seal
from taichi_svo.operations.booleans import Boolean, Overlay
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.runtime.steps import Resources, StepRunner, shared_out
from taichi_svo.storage.spool import Stored
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in
from taichi_svo.voxelize.binning import BinnedMesh
from taichi_svo.voxelize.kernels import gates
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.solid import Interior
from taichi_svo.voxelize.walls import Traced, WallTracer

_Surfaces = Sequence[tuple[StoredChunk, Stored]]


def kernel_modules(mesh: BinnedMesh) -> list[str]:
    settings = mesh.settings
    modules = settings.for_walls().kernel_modules
    modules += flood.KERNEL_MODULES if mesh.needs_flood or settings.paints_outside else []
    modules += [gates.__name__] if mesh.needs_flood and settings.needs_centres else []
    return modules + seal.KERNEL_MODULES * bool(settings.options.seal)


def interior_of(runner: StepRunner, mesh: BinnedMesh, budget: Budget) -> Interior:
    settings, interior = mesh.settings, mesh.interior
    if settings.paints_outside and not mesh.needs_flood:
        surface = _Trace(runner, mesh, settings.for_walls(), Interior(), floods=True).walls
        return replace(interior, enclosure=flood.filled(runner, surface, budget))
    trace = _Trace(runner, mesh, settings, interior, mesh.needs_flood)
    if not mesh.needs_flood:
        return Interior(voxels=trace.wound, buries_faces=interior.buries_faces or trace.overlaps)
    solid = voxels = seal.sealed(runner, trace.walls, settings.options.seal or 0, budget)
    if (
        settings.options.floods
        and solid.voxel_count == trace.walls.voxel_count
        and not interior.columns
    ):
        warn(
            f"{mesh.name}: its surface encloses nothing. If it has holes, close them with --seal R."
        )
    if settings.needs_centres:
        cells = shared_out(runner, partial(_walls_of_centres, solid, trace.walls), trace.surfaces)
        taken = StoredVoxels(solid.grid, [walls.chunk for walls in cells])
        rest = shared_out(runner, partial(_away_from, taken), solid.stored)
        both = sorted([*cells, *rest], key=lambda walls: walls.chunk.cell.first_key)
        voxels = flood.flooded(runner, solid.grid, both, budget)
    if trace.cavities.stored:
        work = partial(_without_cavities, trace.cavities, trace.wound)
        voxels = StoredVoxels(solid.grid, shared_out(runner, work, voxels.stored))
    enclosure = solid if settings.paints_outside else None
    columns, has_plugs = (
        interior.columns if settings.options.fractions else (),
        bool(settings.options.seal),
    )
    return Interior(columns, (), voxels, enclosure, buries_faces=True, has_plugs=has_plugs)


class _Trace:
    """The `Traced` of all cells together."""

    def __init__(
        self,
        runner: StepRunner,
        mesh: BinnedMesh,
        settings: VoxelizeSettings,
        interior: Interior,
        floods: bool,
    ) -> None:
        plain = replace(settings.for_walls(), needs_centres=settings.needs_centres)
        parts = shared_out(runner, partial(_traced, plain, interior, floods), mesh.cells)
        grid = settings.layout.grid
        self.walls = StoredVoxels(grid, [chunk for part in parts for chunk in part.walls])
        self.wound = StoredVoxels(grid, [chunk for part in parts for chunk in part.wound])
        self.cavities = StoredVoxels(grid, [chunk for part in parts for chunk in part.cavities])
        self.surfaces = [surface for part in parts for surface in part.surfaces]
        self.overlaps = any(part.overlaps for part in parts)


def _traced(
    settings: VoxelizeSettings,
    interior: Interior,
    floods: bool,
    cells: Sequence[BinnedCell],
    resources: Resources,
) -> list[Traced]:
    return [WallTracer(resources, settings, interior, floods).trace(cells)]


def _walls_of_centres(
    solid: StoredVoxels, walls: StoredVoxels, surfaces: _Surfaces, resources: Resources
) -> Iterator[flood.Walls]:
    """Yield the solid in the surfaces' cells, without the surface voxels that are in doubt."""
    scratch = Scratch(resources.device)
    for stored, marks in surfaces:
        surface, sure, shut = stored.load(), marks.load()[:, 0], marks.load()[:, 1:]
        if solid.voxel_count > walls.voxel_count:
            sure = sure | _claimed(scratch, surface, shut, solid, walls)
        overlay = Overlay.of(solid.within(surface.cell), surface)
        masks = overlay.masks()[0] & ~overlay.spread(1, surface.masks & ~sure)
        chunk = Chunk.of_bricks(surface.cell, overlay.keys, masks, None, overlay.spans)
        stored_shut = Stored.put(resources.spool, overlay.spread(1, shut))
        yield flood.Walls(StoredChunk.put(resources.spool, chunk), stored_shut)


def _claimed(
    scratch: Scratch, surface: Chunk, shut: Array, solid: StoredVoxels, walls: StoredVoxels
) -> Array:
    count, cell = len(surface.keys), surface.cell
    scratch.device.launch(
        gates.claim_for_pockets,
        keys=scratch.upload("keys", surface.keys),
        shut=scratch.upload("shut", shut),
        count=count,
        solid=Entries.of(solid.near(cell, 1), scratch, "solid"),
        walls=Entries.of(walls.near(cell, 1), scratch, "walls"),
        claimed=(claimed := scratch.get("claimed", count, np.uint64)),
    )
    return scratch.device.download(claimed, count, np.uint64)


def _away_from(
    taken: StoredVoxels, chunks: Sequence[StoredChunk], resources: Resources
) -> Iterator[flood.Walls]:
    """Yield the parts of these chunks that lie in none of the cells that are ``taken``."""

    def parts(chunk: Chunk) -> Iterator[Chunk]:
        if not (others := taken.overlapping(chunk.cell)):
            yield chunk
        elif others[0].cell.height < chunk.cell.height:
            yield from (part for child in chunk.children() for part in parts(child))

    for stored in chunks:
        yield from map(flood.Walls, stored_in(resources.spool, parts(stored.load())))


def _without_cavities(
    cavities: StoredVoxels, wound: StoredVoxels, chunks: Sequence[StoredChunk], resources: Resources
) -> Iterator[StoredChunk]:
    subtract = Boolean("subtract", wound.grid.depth, 64 * resources.budget.batch_triangles).chunks
    for stored in chunks:
        hollow = subtract(cavities.chunks_in(stored.cell), wound.chunks_in(stored.cell))
        yield from stored_in(resources.spool, subtract([stored.load()], hollow))
