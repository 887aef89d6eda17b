"""`build_many`, and what `distance_many` shares with it."""

import logging
import os
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from taichi_svo.api.batch_result import BuildResult, Maker, built
from taichi_svo.api.build import build_with
from taichi_svo.core.arguments import PathLike, checked_progress
from taichi_svo.core.assembly import Assembly
from taichi_svo.core.declare import takes_options
from taichi_svo.core.errors import SvoError, writing
from taichi_svo.core.job_options import BatchOptions, BuildOptions
from taichi_svo.pipeline import freshness
from taichi_svo.pipeline.context import check_compact
from taichi_svo.pipeline.inputs import existing_file
from taichi_svo.pipeline.outputs import distinct_paths, output_paths
from taichi_svo.pipeline.plan import Job, has_fields, listed_inputs, plan
from taichi_svo.storage.provenance import Provenance
from taichi_svo.storage.publish import clear_leftovers
from taichi_svo.storage.scratch_folder import clear_abandoned_folders

Results = Generator[BuildResult, None, None]


@dataclass(frozen=True)
class BuildManyOptions(BuildOptions, BatchOptions):
    pass


@takes_options(BuildManyOptions)
def build_many(sources: PathLike | Iterable[PathLike], options: BuildManyOptions) -> Results:
    """Build each of several inputs. The work is done while you wait for the next result.

    Wrong options, and inputs that would share an output, raise `OptionError` at once. A bad input
    raises nothing: its result has the error.

    In an output's name, ``{stem}`` stands for an input's path below its folder without the
    extension, ``{name}`` for the same with it, ``{ext}`` for the extension and ``{folder}`` for
    that folder. Missing folders are made. Of several inputs, ``progress`` counts those that are
    done, and a cluster's workers take whole ones.

    Args:
        sources: files, and folders to search for known formats.
        {options}

    Yields:
        A `BuildResult` for each input, in their order.

    >>> taichi_svo.from_coords([[1, 2, 3]]).save("one.npz")
    >>> results = taichi_svo.build_many(["one.npz", "absent.obj"], "trees/{stem}.svdag")
    >>> [(result.status, result.facts.get("voxels")) for result in results]
    [('built', 1), ('failed', None)]
    """

    def outputs_of(names: list[Path]) -> list[Path]:
        check_compact(options.compact, paths := output_paths(names, options.dag))
        return paths

    return run_batch(build_with, sources, outputs_of, options)


def run_batch(
    make: Maker,
    sources: PathLike | Iterable[PathLike],
    outputs_of: Callable[[list[Path]], list[Path]],
    options: BatchOptions,
) -> Results:
    options = replace(options, output=distinct_paths(options.output))  # It may be an iterator.
    clear_abandoned_folders(options.budget)
    if options.merge:
        members = listed_inputs(sources, options)
        make, sources = partial(_merged, make, Assembly(members)), members[0]
    return _Batch(make, options).results(plan(sources, outputs_of, options))


def _merged(make: Maker, assembly: Assembly, first: Path, options: BatchOptions) -> Any:
    return make(assembly, options)


class _Batch:
    def __init__(self, make: Maker, options: BatchOptions) -> None:
        self._make, self._options = make, options
        self._makes_folders = any(map(has_fields, distinct_paths(options.output)))
        self._made_folders: list[Path] = []
        self._stale: dict[Job, str | None] = {}
        self._kept_on_trust = 0

    def results(self, jobs: Sequence[Job]) -> Results:
        try:
            with closing(self._run(jobs)) as results:  # No build may go on after an interruption.
                for job, result in zip(jobs, results, strict=True):
                    yield replace(result, stale=self._stale.pop(job, None))
        finally:
            for folder in sorted(self._made_folders, reverse=True):
                with suppress(OSError):  # It stays if an output has come into it.
                    folder.rmdir()
        if self._kept_on_trust:
            logging.getLogger("taichi_svo").info(
                "%d of the skipped inputs have outputs that do not say which options made them. "
                "Delete those to build them again.",
                self._kept_on_trust,
            )

    def _run(self, jobs: Sequence[Job]) -> Results:
        make, options = self._make, self._options
        if len(jobs) <= 1 and options.timeout is None:
            return (self._without_work(job) or built(make, job, options) for job in jobs)
        options = replace(options, skip_existing=True)  # A later run may resume this one.
        checked_progress(options.progress)("models", 0.0)
        if not options.is_clustered:
            from taichi_svo.api.batch_local import on_this_machine

            return on_this_machine(make, jobs, options, self._without_work)
        from taichi_svo.api.batch_cluster import on_a_cluster

        return on_a_cluster(make, jobs, options, self._without_work)

    def _without_work(self, job: Job) -> BuildResult | None:
        """Return the result of a job that is skipped or invalid, or else make its folders."""
        try:
            if job.error:
                raise job.error
            if self._can_stay(job):
                clear_leftovers(job.outputs)
                return BuildResult(job.source, job.outputs, "skipped")
            existing_file(job.source)
            for path in job.outputs if self._makes_folders else ():
                with writing(path):
                    self._made_folders += [folder for folder in path.parents if not folder.exists()]
                    path.parent.mkdir(parents=True, exist_ok=True)
        except SvoError as error:
            return BuildResult(job.source, (), "failed", error)
        return None

    def _can_stay(self, job: Job) -> bool:
        if not (self._options.skip_existing and job.outputs):
            return False
        if not all(map(os.path.isfile, job.outputs)):
            return False
        if os.path.exists(job.source):  # Outputs whose input is gone could not be made again.
            self._stale[job] = freshness.why_stale(job.source, job.outputs, self._options)
        if self._stale.get(job):
            return False
        self._kept_on_trust += not all(map(Provenance.of, job.outputs))
        return True
