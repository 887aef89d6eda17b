"""Builds on this machine: from a mesh, or from voxels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from taichi_svo.budget import Budget
from taichi_svo.chunks import Chunk, Layout, VoxelSource
from taichi_svo.formats import trees
from taichi_svo.mesh import Mesh
from taichi_svo.options import Progress
from taichi_svo.pipeline.devices import lazy_device
from taichi_svo.pipeline.kept import KeptTree
from taichi_svo.pipeline.outputs import Sinks, check_room, kernel_modules_for, suffix_of
from taichi_svo.storage.publish import Output
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.lattice import Lattice
from taichi_svo.voxelize.plan import Plan, make_plan
from taichi_svo.voxelize.voxelizer import Voxelizer


@dataclass
class Run:
    """Where a build goes, and what it may use."""

    outputs: Sequence[Output]
    budget: Budget
    arch: str
    progress: Progress

    def protect(self, inputs: Sequence[Path]) -> None:
        for output in self.outputs:
            output.protect(inputs)

    def kept_tree(
        self, layout: Layout, inputs: Sequence[Path], always: bool = False
    ) -> KeptTree | None:
        """A sink for the tree to return, unless that can be opened from an output."""
        if always or not any(suffix_of(output) in trees.SUFFIXES for output in self.outputs):
            return KeptTree(layout, self.budget, inputs)
        return None

    def kernel_modules(self, job: Job) -> list[str]:
        return [*job.kernel_modules, *kernel_modules_for(self.outputs, job.layout)]

    def plan(self, mesh: Mesh, job: Job, lattice: Lattice, spool: Spool) -> Plan:
        check_room(self.outputs, job.layout, 0)
        self.progress("partition", 0.0)
        plan = make_plan(mesh, job, lattice, self.budget, spool, self.progress)
        check_room(self.outputs, job.layout, plan.least_voxels)
        return plan


def voxelize(run: Run, plan: Plan, kept: KeptTree | None) -> str:
    """Feed the outputs and ``kept``; return the back end's name."""
    run.progress("start", 0.0)
    with lazy_device(run.arch, run.kernel_modules(plan.job)) as device:
        sinks = Sinks(plan.job.layout, run.budget, device, run.outputs, kept)
        voxelizer = Voxelizer(device(), plan.job, run.budget, plan.shafts, sinks.take_solid_spans)
        run.progress("voxelize", 0.0)
        sinks.feed(voxelizer.chunks(plan.parts, run.progress), run.progress)
        return device().arch


def transcode(run: Run, source: VoxelSource, kept: KeptTree | None, voxels: int = 0) -> str:
    """`voxelize` for a source of voxels, whose number is given if it is known."""
    check_room(run.outputs, source.layout, voxels)
    modules = kernel_modules_for(run.outputs, source.layout)
    with lazy_device(run.arch, modules) as device:
        run.progress("start", 0.0)
        arch = device().arch if modules or run.arch != "auto" else "cpu"
        sinks = Sinks(source.layout, run.budget, device, run.outputs, kept)
        sinks.feed(_reported(source, run, voxels), run.progress)
    return arch


def _reported(source: VoxelSource, run: Run, voxels: int) -> Iterator[Chunk]:
    done = 0
    run.progress("copy", 0.0)
    for chunk in source.chunks(run.budget.chunk_voxels(payload=True)):
        yield chunk
        done += chunk.voxel_count
        passed = (chunk.cell.key + 1) / 8 ** (source.layout.depth - chunk.cell.height)
        run.progress("copy", min(1.0, done / voxels) if voxels else passed)
