"""The tasks that workers run. Each may run again, or twice at once, without harm.

Only places and counts travel between the client and the workers, and never voxels.
"""

import heapq
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from taichi_svo import __version__
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import payload_rows
from taichi_svo.core.errors import BackendError, writing
from taichi_svo.core.grid import Cell
from taichi_svo.core.stream import Layout
from taichi_svo.dag import format as svdag
from taichi_svo.dag.builder import DagBuilder
from taichi_svo.dag.generations import Generation
from taichi_svo.octree.assembler import Position, Subtree
from taichi_svo.octree.encoder import ChunkEncoder
from taichi_svo.octree.sink import RecordWriters, SubtreeWriter
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.local import voxelizer_for
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.steps import Resources
from taichi_svo.storage.checksum import PieceChecksum
from taichi_svo.storage.spool import SharedSpool
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.storage.writer import BackgroundWriter
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.settings import VoxelizeSettings
from taichi_svo.voxelize.solid import Interior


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
    interior: Interior
    cells: list[tuple[Cell, list[BinnedCell]]]
    count_records: bool  # whether to size its .octree records
    store_chunks: bool  # whether to keep its chunks for the second phase
    reduce: bool  # whether to reduce it to a DAG


@dataclass
class Piece:
    """An occupied cell that belongs to one stretch alone."""

    cell: Cell
    voxels: int = 0
    size: Position = field(default_factory=Position)  # the counts of its .octree records
    chunks: list[StoredChunk] = field(default_factory=list)
    start: Position = field(default_factory=Position)  # The client fills this in.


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
    """The result of a turn: what it made of one stretch, and the roots of the pieces it wrote."""

    arch: str
    pieces: list[Piece] = field(default_factory=list)
    generations: list[Generation] = field(default_factory=list)
    roots: list[Subtree] = field(default_factory=list)
    checksums: dict[str, list[PieceChecksum]] = field(default_factory=dict)  # by payload file


def take_turn(setup: WorkerSetup, later: VoxelizeTask | None, earlier: WriteTask | None) -> Outcome:
    """Voxelize one stretch and write another in step, so that disk and kernels both work."""
    with _working(setup) as device, ExitStack() as files:
        outcome = Outcome(device.arch)
        voxelizing = _voxelize(setup, device, later, outcome) if later else ()
        storing = _write(device, setup.budget, earlier, outcome, files) if earlier else ()
        for _ in heapq.merge(voxelizing, storing):
            pass
        return outcome


def run_step(setup: WorkerSetup, step: Callable[..., Any], *needs: list[Any]) -> Any:
    """Run one of the `runtime.steps`."""
    with _working(setup) as device:
        spool = SharedSpool.within(setup.folder)
        result = step(Resources(device, setup.budget, spool), *needs)
        spool.seal()
        return result


@contextmanager
def _working(setup: WorkerSetup) -> Iterator[Device]:
    # A worker that joined late has not been checked.
    if setup.version != __version__ or not setup.folder.is_dir():
        raise BackendError(
            f"A worker needs taichi-svo {setup.version} and write access to "
            f"{setup.folder.parents[1]}."
        )
    with device_for(setup.arch, setup.kernel_modules) as device, writing(setup.folder.parents[1]):
        yield device


def _voxelize(
    setup: WorkerSetup, device: Device, task: VoxelizeTask, outcome: Outcome
) -> Iterator[float]:
    """Store the chunks in a file of this attempt's own, and yield the share that is done."""
    budget, layout = setup.budget, task.settings.layout
    voxelizer = voxelizer_for(device, task.settings, budget, task.interior)
    max_voxels = budget.chunk_voxels(bool(layout.channels))
    spool = SharedSpool.within(setup.folder)
    encoder = ChunkEncoder(device, layout) if task.count_records else None
    dag = DagBuilder(device, layout.depth, budget, spool) if task.reduce else None
    done, total = 0, sum(len(group) for _, group in task.cells)
    for cell, group in task.cells:
        piece = Piece(cell)
        counter = SubtreeWriter(encoder, None, cell, Position()) if encoder else None
        for binned in group:
            for chunk in voxelizer.chunks([binned]):
                on_host = chunk.on_host()
                piece.voxels += chunk.voxel_count
                if counter:
                    for part in chunk.expanded(max_voxels):
                        counter.add(part)
                if dag:
                    dag.add(on_host)
                if task.store_chunks:
                    piece.chunks.append(StoredChunk.put(spool, on_host))
                passed = (chunk.cell.first_key - binned.cell.first_key) / 8**binned.cell.height
                yield (done + passed) / total
            done += 1
        if counter:
            counter.finish()
            piece.size = counter.position
        outcome.pieces += [piece] if piece.voxels else []
    outcome.generations = dag.generations() if dag else []
    spool.seal()


def _write(
    device: Device, budget: Budget, task: WriteTask, outcome: Outcome, files: ExitStack
) -> Iterator[float]:
    """Write the pieces to their places in the files, and yield the share that is done."""

    def opened(name: str) -> BackgroundWriter:
        return files.enter_context(closing(BackgroundWriter(name, name in task.dag_payloads)))

    octrees = [RecordWriters(*map(opened, names)) for names in task.octrees]
    targets = [(ChunkEncoder(device, task.layout), records) for records in octrees]
    payloads = list(map(opened, task.dag_payloads))
    for data in payloads:
        data.seek(svdag.DataHeader.FORMAT.size + svdag.PAYLOAD.itemsize * task.first_voxel)
    done, total = 0, sum(piece.voxels for piece in task.pieces)
    limit = budget.chunk_voxels(bool(task.layout.channels))
    for piece in task.pieces:
        sinks = [SubtreeWriter(*target, piece.cell, piece.start) for target in targets]
        for chunk in (part for stored in piece.chunks for part in stored.load().expanded(limit)):
            for sink in sinks:
                sink.add(chunk)
            for data in payloads:
                data.append(payload_rows(chunk.channels))
            done += chunk.voxel_count
            yield done / total
        for sink in sinks:
            sink.finish()
        outcome.roots += [sink.subtree for sink in sinks[:1] if sink.subtree]
    for records in octrees:
        records.finish()
    for data in payloads:
        data.finish()
        outcome.checksums[data.name] = data.checksums
