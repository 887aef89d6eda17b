"""The smooth mesh of a band: as a file, or in memory, where it can be simplified."""

import math
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import OptionError, OutputError
from taichi_svo.core.finish import Finish
from taichi_svo.core.grid import Grid
from taichi_svo.core.stream import Layout
from taichi_svo.formats.mesh_files import MeshPiece, write_mesh
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.meshing import extract
from taichi_svo.meshing.tiles import BandTiles
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in
from taichi_svo.voxelize.kernels import binning

KERNEL_MODULES = [*extract.KERNEL_MODULES, binning.__name__]

_BYTES_PER_FACE, _TO_SIMPLIFY = 150, 700  # at the peak


def check_finish(layout: Layout, finish: Finish) -> None:
    """Refuse what a band cannot give."""
    assert layout.band is not None
    if not layout.band.is_signed and finish.offset <= 0:
        raise OptionError(
            "An unsigned field has no surface at that offset. Add --solid, or a positive --offset."
        )
    if not layout.band.is_signed and finish.hollow:
        raise OptionError("Only a solid can be hollowed. Add --solid.")
    needed = finish.reach / layout.grid.voxel_size + 1
    if needed > layout.band.width * (1 + 1e-9):
        what = (
            f"A wall of {finish.hollow:g}" if finish.hollow else f"An offset of {finish.offset:g}"
        )
        raise OptionError(f"{what} needs a wider band. Use --band {math.ceil(needed)} or more.")
    require_simplifier(finish)


def require_simplifier(finish: Finish) -> None:
    if finish.simplify is not None and find_spec("manifold3d") is None:
        raise OptionError('--simplify needs manifold3d. Run: pip install "taichi-svo[simplify]"')


def gathered(
    name: object, pieces: Iterable[MeshPiece], grid: Grid, finish: Finish, budget: Budget
) -> MeshPiece:
    """Return the whole mesh, simplified if that is asked for. It must fit in the budget."""
    held, size, each = [], 0, _BYTES_PER_FACE if finish.simplify is None else _TO_SIMPLIFY
    for piece in pieces:  # Beyond the budget they are only counted, for the message.
        size += each * len(piece.faces)
        held += [piece.renumbered()] if size <= budget.total else []
    budget.require(f"{name}: the smooth mesh", size, is_estimate=True)
    mesh = MeshPiece.joined(held)
    if finish.simplify is None or not len(mesh.faces):
        return mesh
    return _simplified(mesh, finish.simplify / grid.voxel_size)


def _simplified(mesh: MeshPiece, tolerance: float) -> MeshPiece:
    manifold3d = import_module("manifold3d")
    rows = mesh.positions if mesh.colors is None else np.hstack([mesh.positions, mesh.colors])
    whole = manifold3d.Manifold(manifold3d.Mesh64(rows, mesh.faces.astype(np.uint64)))
    found = whole.simplify(tolerance).to_mesh64()
    rows = np.array(found.vert_properties)
    colors = None if mesh.colors is None else np.clip(rows[:, 3:], 0, 1)
    return MeshPiece(rows[:, :3], np.array(found.tri_verts, np.int64), colors)


class MeshWriter(Writer):
    takes_solid_spans, holds = True, (DISTANCE,)

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._to, self._spool = destination, Spool(destination.budget.times(4))
        self._stored: list[StoredChunk] = []

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        assert layout.band is not None
        return 30 * census.surface / (2 * layout.band.width)  # No format has fewer for each quad.

    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        return KERNEL_MODULES

    def add(self, chunk: Chunk) -> None:
        self._stored += stored_in(self._spool, [chunk])

    def finish(self) -> None:
        to, grid, path = self._to, self.layout.grid, self.output.path
        originals, finish = to.originals, to.finish
        if originals and path.suffix.lower() == ".stl":
            originals = replace(originals, with_colors=False)
        tiles = BandTiles(StoredVoxels(grid, self._stored))
        extractor = extract.Extractor(to.device(), tiles, originals, to.budget)
        pieces: Iterable[MeshPiece] = extractor.pieces(finish.offset, finish.hollow)
        if finish.simplify is not None:
            pieces = [gathered(path, pieces, grid, finish, to.budget)]
        if not write_mesh(to, pieces, bool(originals and originals.with_colors)):
            raise OutputError(f"{path}: the field has no surface at this offset.")
