"""What travels between the client and the workers: places and counts, never voxels."""

from dataclasses import dataclass, field
from pathlib import Path

from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import Cell
from taichi_svo.core.stream import Layout
from taichi_svo.dag.generations import Generation
from taichi_svo.octree.assembler import Position, Subtree
from taichi_svo.storage.checksum import PieceChecksum
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings


@dataclass
class WorkerSetup:
    """What every task of one build needs."""

    version: str
    arch: str
    budget: Budget
    folder: Path
    kernel_modules: list[str]


@dataclass
class VoxelizeTask:
    """The first phase, for one stretch of cells."""

    settings: VoxelizeSettings  # with their textures in the shared folder
    columns: list[BinnedCell]
    cells: list[tuple[Cell, list[BinnedCell]]]
    count_records: bool  # of an .octree
    store_chunks: bool  # for the second phase
    reduce: bool  # to a DAG


@dataclass
class Piece:
    """An occupied cell that belongs to one stretch alone."""

    cell: Cell
    voxels: int = 0
    size: Position = field(default_factory=Position)  # of its .octree records
    chunks: list[StoredChunk] = field(default_factory=list)
    start: Position = field(default_factory=Position)  # which the client fills in


@dataclass
class WriteTask:
    """The second phase: the same stretch, now that its places in the files are known."""

    layout: Layout
    pieces: list[Piece]
    octrees: list[tuple[str, str]]  # node file and data file
    dag_payloads: list[str]
    first_voxel: int


@dataclass
class Outcome:
    """Of a turn: what it made of one stretch, and the roots of the pieces that it wrote."""

    arch: str
    pieces: list[Piece] = field(default_factory=list)
    generations: list[Generation] = field(default_factory=list)
    roots: list[Subtree] = field(default_factory=list)
    checksums: dict[str, list[PieceChecksum]] = field(default_factory=dict)  # by payload file
