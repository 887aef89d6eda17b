"""What travels between the client and the workers: places and counts, never voxels."""

from dataclasses import dataclass, field
from pathlib import Path

from taichi_svo.budget import Budget
from taichi_svo.chunks import Cell, Layout
from taichi_svo.dag.tiers import Generation
from taichi_svo.octree.assembler import Position, Subtree
from taichi_svo.pipeline.kept import KeptChunk
from taichi_svo.storage.spool import Stored
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.partition import Part


@dataclass
class Setting:
    version: str
    arch: str
    budget: Budget
    folder: Path
    modules: list[str]  # of `kernels`


@dataclass
class VoxelizeTask:
    """The first phase, for a run of parts."""

    job: Job  # without its textures
    textures: list[Stored]
    shafts: list[Part]
    cells: list[tuple[Cell, list[Part]]]
    count_records: bool
    keep_chunks: bool
    reduce: bool


@dataclass
class Piece:
    """An occupied cell that belongs to one run alone."""

    cell: Cell
    voxels: int = 0
    size: Position = field(default_factory=Position)  # of its .octree records
    chunks: list[KeptChunk] = field(default_factory=list)
    start: Position = field(default_factory=Position)  # which the client fills in


@dataclass
class WriteTask:
    """The second phase: the same run, now that its places in the files are known."""

    layout: Layout
    pieces: list[Piece]
    octrees: list[tuple[str, str]]  # node file and data file
    dag_payloads: list[str]
    first_voxel: int


@dataclass
class Outcome:
    """Of a turn: what it made of one run, and the roots of the pieces that it wrote."""

    arch: str
    pieces: list[Piece] = field(default_factory=list)
    generations: list[Generation] = field(default_factory=list)
    roots: list[Subtree] = field(default_factory=list)
