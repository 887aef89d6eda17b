"""The client's side of a cluster build.

Workers voxelize their runs and report sizes. Those fix each subtree's place in the files, where a
worker writes it while later runs are still being voxelized. The client adds the levels above.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from taichi_svo import __version__
from taichi_svo.chunks import Cell
from taichi_svo.cluster import worker
from taichi_svo.cluster.balance import balanced_runs, enclosing_cells
from taichi_svo.cluster.connection import Cluster
from taichi_svo.cluster.crew import ClusterCrew
from taichi_svo.cluster.placer import Placer
from taichi_svo.cluster.tasks import Outcome, Setting, VoxelizeTask, WriteTask
from taichi_svo.dag.assemble import write_dag, write_to_file
from taichi_svo.dag.files import DagFiles
from taichi_svo.formats import trees
from taichi_svo.octree.assembler import Assembler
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
    placer = Placer(layout, octrees, dags)
    ahead = _TURNS_AHEAD * workers if placer.has_files else len(tasks)
    results = list(_take_turns(cluster, setting, tasks, ahead, placer, run.progress))
    roots = [root for result in results for root in result.roots]

    generations = [generation for result in results for generation in result.generations]
    for dag in dags:
        run.progress("merge", 0.0)
        write = partial(write_to_file, dag.name)
        merged = write_dag(ClusterCrew(cluster, setting), layout.depth, generations, write)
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
    placer: Placer,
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
