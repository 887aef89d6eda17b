"""The client's side of a cluster build.

Workers first voxelize their runs and report sizes. Those fix every subtree's place in the files,
where the workers then write it. The client adds the levels above the parts. It runs no kernel.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import accumulate

import numpy as np

from taichi_svo import __version__
from taichi_svo.arrays import Array
from taichi_svo.chunks import Cell, Layout
from taichi_svo.cluster import worker
from taichi_svo.cluster.balance import balanced_runs
from taichi_svo.cluster.connection import Cluster
from taichi_svo.cluster.tasks import MergeTask, Piece, Setting, Voxelized, VoxelizeTask, WriteTask
from taichi_svo.dag.files import DagFiles
from taichi_svo.formats import trees
from taichi_svo.octree.assembler import Assembler, Position, Subtree
from taichi_svo.octree.files import OctreeFiles
from taichi_svo.pipeline.devices import lazy_device
from taichi_svo.pipeline.kept import KeptTree
from taichi_svo.pipeline.local import Run
from taichi_svo.pipeline.outputs import Sinks, suffix_of
from taichi_svo.storage.spool import Stored
from taichi_svo.voxelize.plan import Plan

_RUNS_PER_WORKER = 8


def voxelize(cluster: Cluster, run: Run, plan: Plan, kept: KeptTree | None) -> str:
    """`pipeline.local.voxelize` on a cluster."""
    job, layout = plan.job, plan.job.layout
    octrees = [OctreeFiles(o, layout) for o in run.outputs if suffix_of(o) == trees.OCTREE]
    dags = [DagFiles(o, layout) for o in run.outputs if suffix_of(o) == trees.SVDAG]
    others = [output for output in run.outputs if suffix_of(output) not in trees.SUFFIXES]
    setting = Setting(__version__, run.arch, run.budget, cluster.folder)

    shared = replace(job, textures=()), [Stored.put(plan.spool, image) for image in job.textures]
    wanted = bool(octrees), bool(octrees or others or kept or layout.payload), bool(dags)
    runs = balanced_runs(plan, _RUNS_PER_WORKER * cluster.worker_count())
    cluster.spool.seal()
    tasks = [VoxelizeTask(setting, *shared, plan.shafts, parts, *wanted) for parts in runs]
    results = cluster.map("voxelize", worker.voxelize, tasks)
    pieces = [piece for result in results for piece in result.pieces]
    voxels = sum(piece.voxels for piece in pieces)

    roots = _write_pieces(cluster, setting, layout, results, octrees, dags)
    if dags:
        generations = [generation for result in results for generation in result.generations]
        merges = [MergeTask(setting, layout.depth, generations, dag.name) for dag in dags]
        for dag, counts in zip(dags, cluster.map("merge", worker.merge, merges), strict=True):
            dag.finish(*counts, voxels)
    run.progress("finish", 0.0)
    for files in octrees:
        files.finish(*_assemble(layout, files.start, pieces, roots, files.records.write), voxels)
    if others or kept:  # formats that only one writer can lay out
        with lazy_device(run.arch) as device:
            sinks = Sinks(layout, run.budget, device, others, kept)
            sinks.feed((chunk.load() for piece in pieces for chunk in piece.chunks), run.progress)
    return "+".join(sorted({result.arch for result in results})) or run.arch


def _write_pieces(
    cluster: Cluster,
    setting: Setting,
    layout: Layout,
    results: list[Voxelized],
    octrees: list[OctreeFiles],
    dags: list[DagFiles],
) -> list[Subtree]:
    names = [files.records.names for files in octrees]
    payload_names = [dag.data.name for dag in dags if dag.data is not None]
    if not names and not payload_names:
        return []
    for files in octrees:
        files.records.finish()
        pieces = [piece for result in results for piece in result.pieces]
        blank = np.zeros(6, np.float32) if layout.payload and layout.levels else None
        stand_ins = (Subtree(piece.cell, (0, 0, 0), blank) for piece in pieces)
        _assemble(layout, files.start, pieces, stand_ins, lambda index, records: None)
    firsts = accumulate((sum(p.voxels for p in result.pieces) for result in results), initial=0)
    tasks = [
        WriteTask(setting, layout, result.pieces, names, payload_names, first)
        for result, first in zip(results, firsts, strict=False)
    ]
    return [root for roots in cluster.map("write", worker.write, tasks) for root in roots]


def _assemble(
    layout: Layout,
    start: Position,
    pieces: list[Piece],
    roots: Iterable[Subtree],
    write: Callable[[int, Array], None],
) -> tuple[Subtree | None, Position]:
    """Join the pieces, and note in each where it starts; return the tree and its end."""
    assembler = Assembler(layout, Cell(layout.depth), start, write)
    for piece, root in zip(pieces, roots, strict=True):
        assembler.advance_to(piece.cell)
        piece.start = replace(assembler.position)
        assembler.add(root, piece.size)
    return assembler.finish(), assembler.position
