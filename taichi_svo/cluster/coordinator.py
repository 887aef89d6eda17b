"""The client's side of a cluster build.

Workers voxelize their runs and report sizes. Those fix each subtree's place in the files, where a
worker writes it while later runs are still being voxelized. The client adds the levels above.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from taichi_svo import __version__
from taichi_svo.chunks import Cell, Layout
from taichi_svo.cluster import worker
from taichi_svo.cluster.balance import balanced_runs, enclosing_cells
from taichi_svo.cluster.connection import Cluster
from taichi_svo.cluster.tasks import Outcome, Piece, Setting, VoxelizeTask, WriteTask
from taichi_svo.dag.assemble import write_dag, write_to_file
from taichi_svo.dag.files import DagFiles
from taichi_svo.formats import trees
from taichi_svo.octree.assembler import Assembler, Position, Subtree
from taichi_svo.octree.files import OctreeFiles
from taichi_svo.options import Progress
from taichi_svo.pipeline.devices import lazy_device
from taichi_svo.pipeline.kept import KeptTree
from taichi_svo.pipeline.local import Run
from taichi_svo.pipeline.outputs import Sinks, suffix_of
from taichi_svo.storage.spool import Stored
from taichi_svo.voxelize.plan import Plan

_RUNS_PER_WORKER = 8
_TURNS_AHEAD = 2  # for each worker, so that none waits for the client


def voxelize(cluster: Cluster, run: Run, plan: Plan, kept: KeptTree | None) -> str:
    """`pipeline.local.voxelize` on a cluster."""
    job, layout = plan.job, plan.job.layout
    octrees = [OctreeFiles(o, layout) for o in run.outputs if suffix_of(o) == trees.OCTREE]
    dags = [DagFiles(o, layout) for o in run.outputs if suffix_of(o) == trees.SVDAG]
    others = [output for output in run.outputs if suffix_of(output) not in trees.SUFFIXES]
    setting = Setting(__version__, run.arch, run.budget, cluster.folder, run.kernel_modules(job))

    shared = replace(job, textures=()), [Stored.put(plan.spool, image) for image in job.textures]
    wanted = bool(octrees), bool(octrees or others or kept or layout.payload), bool(dags)
    workers = max(1, len(cluster.workers()))
    runs = balanced_runs(plan, _RUNS_PER_WORKER * workers)
    cluster.spool.seal()
    cells = enclosing_cells(runs, layout.depth)
    tasks = [VoxelizeTask(*shared, plan.shafts, cell_parts, *wanted) for cell_parts in cells]
    placer = _Placer(layout, octrees, dags)
    ahead = _TURNS_AHEAD * workers if placer.has_files else len(tasks)
    results = list(_take_turns(cluster, setting, tasks, ahead, placer, run.progress))
    roots = [root for result in results for root in result.roots]

    generations = [generation for result in results for generation in result.generations]
    for dag in dags:
        run.progress("merge", 0.0)
        write = partial(write_to_file, dag.name)
        merged = write_dag(_Crew(cluster, setting), layout.depth, generations, write)
        nodes, words = cluster.result(merged)
        dag.finish(nodes, words, placer.voxels)

    run.progress("finish", 0.0)
    pieces = [piece for result in results for piece in result.pieces]
    for files in octrees:
        top = Assembler(layout, Cell(layout.depth), files.start, files.records.write)
        for piece, root in zip(pieces, roots, strict=True):
            top.advance_to(piece.cell)
            top.add(root, piece.size)
        files.finish(top.finish(), top.position, placer.voxels)
    if others or kept:  # formats that only one writer can lay out
        with lazy_device(run.arch, []) as device:
            sinks = Sinks(layout, run.budget, device, others, kept)
            sinks.feed((chunk.load() for piece in pieces for chunk in piece.chunks), run.progress)
    return "+".join(sorted({result.arch for result in results})) or run.arch


def _take_turns(
    cluster: Cluster,
    setting: Setting,
    tasks: list[VoxelizeTask],
    ahead: int,
    placer: "_Placer",
    progress: Progress,
) -> Iterator[Outcome]:
    """In order. Each run that has been placed is written by the turn that voxelizes a later one."""

    def submit(later: VoxelizeTask | None, earlier: WriteTask | None) -> Any:
        return cluster.submit(partial(worker.take_turn, setting, later, earlier))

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


class _Crew:
    """A `dag.crew.Crew` of the workers. They take turns, or Dask would keep steps together."""

    def __init__(self, cluster: Cluster, setting: Setting) -> None:
        self._cluster, self._setting, workers = cluster, setting, cluster.workers()
        self.size, self._turns = len(workers), cycle(workers or [None])

    def run(self, step: Callable[..., Any], *needs: Sequence[Any]) -> Any:
        task = partial(worker.run_step, self._setting, step)
        return self._cluster.submit(task, *needs, on=next(self._turns))


class _Placer:
    """Finds where the pieces start in the files, as they arrive in Morton order."""

    def __init__(self, layout: Layout, octrees: list[OctreeFiles], dags: list[DagFiles]) -> None:
        self._layout = layout
        self._octrees = [files.records.names for files in octrees]
        self._payloads = [dag.data.name for dag in dags if dag.data is not None]
        for files in octrees:
            files.records.finish()
        start = octrees[0].start if octrees else Position()
        self._rehearsal = Assembler(layout, Cell(layout.depth), start, lambda index, records: None)
        self._blank = np.zeros(6, np.float32) if layout.payload and layout.levels else None
        self.has_files, self.voxels = bool(self._octrees or self._payloads), 0

    def place(self, pieces: list[Piece]) -> WriteTask | None:
        """What there is to write of the next run."""
        for piece in pieces if self._octrees else ():
            self._rehearsal.advance_to(piece.cell)
            piece.start = replace(self._rehearsal.position)
            self._rehearsal.add(Subtree(piece.cell, (0, 0, 0), self._blank), piece.size)
        task = WriteTask(self._layout, pieces, self._octrees, self._payloads, self.voxels)
        self.voxels += sum(piece.voxels for piece in pieces)
        return task if pieces and self.has_files else None
