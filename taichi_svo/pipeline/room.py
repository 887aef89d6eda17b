"""Refuse outputs that cannot fit their format, their disk or the memory, before they are begun."""

import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace

from taichi_svo.core.budget import format_size
from taichi_svo.core.census import Census
from taichi_svo.core.errors import OutputError
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.dag.format import LEAST_WORDS_PER_NODE, MAX_WORDS, check_size
from taichi_svo.formats.table import SVDAG, format_of, writer_for
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.storage.spooled_tree import SpooledTree

# An estimate may be too high, so an output is refused only if this share of it would not fit.
_SURE_SHARE, _SURE_SHARE_OF_FACES = 0.85, 0.7
_COUNTING_SECONDS = 3


def check_room(
    context: BuildContext,
    layout: Layout,
    most: Census | None = None,
    estimate: Callable[[], Census] = Census,
    dag_nodes: int = 0,
) -> None:
    """Check that the outputs fit. The slow ``estimate`` is made only if ``most`` would not.

    Without either, this checks the outputs whose size follows from the grid alone.
    """
    dag_words, generous = dag_nodes * LEAST_WORDS_PER_NODE, most or Census()
    for output in context.outputs:
        if format_of(output.path).is_dag:
            check_size(dag_words, output.path)
    try:
        _check(context, layout, generous, generous, dag_words)
    except OutputError:
        likely = estimate()
        sure = replace(likely * _SURE_SHARE, faces=likely.faces * _SURE_SHARE_OF_FACES)
        _check(context, layout, sure, likely, dag_words)


def counted_census(source: VoxelSource, max_voxels: int, voxels: int) -> Census:
    """Count a source for up to a few seconds, and extrapolate to ``voxels`` (0 if unknown)."""
    census, deadline = Census(), time.monotonic() + _COUNTING_SECONDS
    for chunk in source.chunks(max_voxels):
        census += Census.of(chunk)
        if time.monotonic() > deadline:
            is_hollow = census.surface == census.voxels  # Only then does a part show the whole.
            census *= voxels / census.voxels if voxels and is_hollow else 1
            return replace(census, voxels=voxels or census.voxels)
    return census


def _check(
    context: BuildContext, layout: Layout, sure: Census, likely: Census, dag_words: int
) -> None:
    """Refuse outputs for which the ``sure`` census is too large, stating the ``likely`` size."""
    budget, claimed = context.budget, dict[int, float]()
    for output in context.outputs:
        path, writer = output.path, writer_for(output.path, layout)
        is_dag = format_of(path).is_dag
        size, stated = (writer.file_bytes(layout, census) for census in (sure, likely))
        if is_dag:
            size, stated = (n * (not context.compact) + 2 * dag_words for n in (size, stated))
        if size > writer.most_bytes:
            raise OutputError(
                f"{path}: needs about {format_size(stated)}, but {path.suffix} holds at most "
                f"{format_size(writer.most_bytes)}. Use a smaller grid."
            )
        if writer.memory_bytes(path, layout, sure) > budget.total:
            budget.require(f"{path}: making it", writer.memory_bytes(path, layout, likely), True)
        disk = output.folder.stat().st_dev
        free = shutil.disk_usage(output.folder).free - claimed.get(disk, 0)
        if size > free:
            flags = [] if is_dag or layout.band else [f"-o {path.stem}{SVDAG}"]
            flags += ["--geometry-only"] * layout.payload
            dag_helps = flags and dag_words <= min(MAX_WORDS, free // 4)
            raise OutputError(
                f"{path}: needs about {format_size(stated)}, but the disk has "
                f"{format_size(free)} free. Use a smaller grid"
                + (f", or a DAG: {' '.join(flags)}." if dag_helps else ".")
            )
        claimed[disk] = claimed.get(disk, 0) + size
    if context.needs_spool:
        folder = budget.temp_dir or tempfile.gettempdir()
        size, stated = (SpooledTree.bytes_for(layout, census) for census in (sure, likely))
        if size > max(budget.total, free := shutil.disk_usage(folder).free):
            raise OutputError(
                f"The result needs about {format_size(stated)} of scratch files, but {folder} has "
                f"{format_size(free)} free. Use a smaller grid, or another --temp-dir."
            )
