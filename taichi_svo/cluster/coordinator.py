"""The client's side of a cluster build.

Workers voxelize stretches of cells and report sizes. Those fix each subtree's place in the files,
where a worker writes it while later ones are being voxelized. The client adds the levels above.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import cycle
from typing import Any

from taichi_svo import __version__
from taichi_svo.cluster import worker
from taichi_svo.cluster.balance import balanced_stretches, enclosing_cells
from taichi_svo.cluster.connection import Cluster
from taichi_svo.cluster.worker import Outcome, Piece, VoxelizeTask, WorkerSetup, WriteTask
from taichi_svo.core.arguments import Progress
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Cell
from taichi_svo.core.stream import Layout, Sink
from taichi_svo.dag.assemble import write_dag
from taichi_svo.dag.files import DagFiles, payload_batches
from taichi_svo.formats.table import OCTREE, format_of
from taichi_svo.octree.assembler import Assembler, Position, Subtree
from taichi_svo.octree.sink import OctreeFiles
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.local import kernel_modules
from taichi_svo.pipeline.outputs import Sinks
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spool import SharedSpool
from taichi_svo.storage.stored_image import copied_into
from taichi_svo.voxelize.binning import BinnedMesh, partitioner_for

_STRETCHES_PER_WORKER = 8
_TURNS_AHEAD = 2  # Each worker has this many turns submitted, so none waits for the client.


def voxelize(
    cluster: Cluster, context: BuildContext, mesh: BinnedMesh, in_memory: Sink | None
) -> str:
    """Do the work of `pipeline.local.voxelize` on a cluster."""
    # The client runs kernels only for some formats, and never on a GPU that was named for workers.
    with ExitStack() as stack:
        modules = context.kernel_modules(mesh.settings.layout)
        device = cache(lambda: stack.enter_context(device_for(None, modules)))
        return _voxelize(cluster, context, mesh, in_memory, device)


def _voxelize(
    cluster: Cluster,
    context: BuildContext,
    mesh: BinnedMesh,
    in_memory: Sink | None,
    device: Callable[[], Device],
) -> str:
    settings, layout, budget = mesh.settings, mesh.settings.layout, context.budget
    to = [context.destination(output, layout, device) for output in context.outputs]
    octrees = [OctreeFiles(d) for d in to if format_of(d.output.path).extension == OCTREE]
    dags = [DagFiles(d) for d in to if format_of(d.output.path).is_dag]
    others = [output for output in context.outputs if not format_of(output.path).is_tree]
    modules = kernel_modules(context, settings, mesh.interior)
    setup = WorkerSetup(__version__, context.arch, budget, cluster.folder, modules)
    spool = SharedSpool.within(cluster.folder)

    common = VoxelizeTask(
        settings=replace(settings, textures=copied_into(spool, settings.textures)),
        interior=mesh.interior,
        cells=[],
        count_records=bool(octrees),
        store_chunks=bool(octrees or others or in_memory or layout.channels),
        reduce=bool(dags),
    )
    workers = max(1, len(cluster.workers()))
    with device_for(None, settings.binning_modules) as host:
        count = _STRETCHES_PER_WORKER * workers
        partitioner = partitioner_for(host, settings, budget)
        stretches = balanced_stretches(mesh, count, partitioner, spool)
    spool.seal()
    tasks = [replace(common, cells=cells) for cells in enclosing_cells(stretches, layout.depth)]
    placer = _Placer(layout, octrees, dags)
    ahead = _TURNS_AHEAD * workers if placer.has_files else len(tasks)
    results = list(_take_turns(cluster, setup, tasks, ahead, placer, context.progress))
    roots = [root for result in results for root in result.roots]

    generations = [generation for result in results for generation in result.generations]
    pieces = [piece for result in results for piece in result.pieces]

    def chunks() -> Iterator[Chunk]:
        return (chunk.load() for piece in pieces for chunk in piece.chunks)

    for chunk in chunks() if layout.extra_channels else ():
        for writer in [files.channels for files in octrees] + [dag.channels for dag in dags]:
            writer.add(chunk)
    for dag in dags:
        context.progress("merge", 0.0)
        runner = _Runner(cluster, setup)
        counts = cluster.result(write_dag(runner, layout.depth, generations, dag.write_words))
        for chunk in chunks() if dag.compact_payloads else ():
            for rows in payload_batches(chunk, budget):
                dag.add_payloads(rows)
        if data := dag.raw_payloads:
            data.checksums += (c for r in results for c in r.checksums.get(data.name, ()))
        dag.finish(counts, placer.voxels)

    context.progress("finish", 0.0)
    for files in octrees:
        top = Assembler(layout, Cell(layout.depth), files.start, files.records.write)
        for piece, root in zip(pieces, roots, strict=True):
            top.advance_to(piece.cell)
            top.add(root, piece.size)
        files.finish(top.finish(), top.position, placer.voxels)
    if others or in_memory:  # Only a single writer can lay these out.
        Sinks(context, others, layout, device, in_memory).feed(chunks())
    return "+".join(sorted({result.arch for result in results})) or context.arch


def _take_turns(
    cluster: Cluster,
    setup: WorkerSetup,
    tasks: list[VoxelizeTask],
    ahead: int,
    placer: "_Placer",
    progress: Progress,
) -> Iterator[Outcome]:
    """Yield the outcomes in order. A stretch is written by the turn that voxelizes a later one."""

    def submit(later: VoxelizeTask | None, earlier: WriteTask | None) -> Any:
        return cluster.submit(partial(worker.take_turn, setup, later, earlier))

    progress("voxelize", 0.0)
    waiting, turns = iter(tasks[ahead:]), deque(submit(task, None) for task in tasks[:ahead])
    done, total = 0, len(tasks) + min(ahead, len(tasks)) * placer.has_files
    while turns:
        outcome = cluster.result(turns.popleft())
        later, earlier = next(waiting, None), placer.place(outcome.pieces)
        if later or earlier:
            turns.append(submit(later, earlier))
        done += 1
        progress("voxelize", done / total)
        yield outcome


class _Placer:
    """Finds where the pieces start in the files, as they arrive in Morton order."""

    def __init__(self, layout: Layout, octrees: list[OctreeFiles], dags: list[DagFiles]) -> None:
        self._layout = layout
        self._octrees = [files.records.names for files in octrees]
        self._payloads = [dag.raw_payloads.name for dag in dags if dag.raw_payloads]
        for files in octrees:
            files.records.finish()
        start = octrees[0].start if octrees else Position()
        # It writes nothing, but counts the records that the levels above the pieces will take.
        self._rehearsal = Assembler(layout, Cell(layout.depth), start, lambda index, records: None)
        self.has_files, self.voxels = bool(self._octrees or self._payloads), 0

    def place(self, pieces: list[Piece]) -> WriteTask | None:
        """Place the next stretch's pieces, and return the task that writes them, if any."""
        for piece in pieces if self._octrees else ():
            self._rehearsal.advance_to(piece.cell)
            piece.start = replace(self._rehearsal.position)
            self._rehearsal.add(Subtree.blank(piece.cell, self._layout), piece.size)
        task = WriteTask(self._layout, pieces, self._octrees, self._payloads, self.voxels)
        self.voxels += sum(piece.voxels for piece in pieces)
        return task if pieces and self.has_files else None


def runner_on(cluster: Cluster, context: BuildContext, modules: list[str]) -> "_Runner":
    setup = WorkerSetup(__version__, context.arch, context.budget, cluster.folder, modules)
    return _Runner(cluster, setup)


class _Runner:
    """A `StepRunner` that uses the workers in turn, as Dask would keep steps near their inputs."""

    def __init__(self, cluster: Cluster, setup: WorkerSetup) -> None:
        self._cluster, self._setup, addresses = cluster, setup, cluster.workers()
        self.workers, self._turns = len(addresses), cycle(addresses or [None])

    def submit(self, step: Callable[..., Any], *needs: Sequence[Any]) -> Any:
        task = partial(worker.run_step, self._setup, step)
        return self._cluster.submit(task, *needs, on=next(self._turns))

    def result(self, pending: Any) -> Any:
        return self._cluster.result(pending)
