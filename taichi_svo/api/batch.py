"""`build_many`."""

import os
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from taichi_svo.api.batch_local import on_this_machine
from taichi_svo.api.batch_result import BuildResult, built
from taichi_svo.core.arguments import PathLike, checked_progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import SvoError, writing
from taichi_svo.core.options import BuildOptions
from taichi_svo.pipeline.context import check_compact
from taichi_svo.pipeline.inputs import existing_file
from taichi_svo.pipeline.outputs import distinct_paths, output_paths
from taichi_svo.pipeline.plan import Job, check_template, has_fields, plan
from taichi_svo.storage.publish import clear_leftovers


def build_many(
    sources: PathLike | Iterable[PathLike],
    output: PathLike | Iterable[PathLike] | None = None,
    grid_size: int | None = None,
    *,
    skip_existing: bool = False,
    **options: Any,
) -> Generator[BuildResult, None, None]:
    """Build each of several inputs. The work is done as you iterate, a few inputs ahead.

    Wrong options, and inputs that would share an output, raise `OptionError` at once. A bad input
    raises nothing: its result has the error.

    Args:
        sources: files, and folders to search for known formats.
        output: one name or several, in which ``{stem}`` stands for an input's path below its folder
            without the extension, and ``{folder}`` for that folder. Missing folders are made.
            By default each tree stays in memory, in its result.
        grid_size: as for `build`.
        skip_existing: pass over inputs whose outputs are all there.
        **options: the other keywords of `build`. Of several inputs, ``progress`` counts those that
            are done, and a cluster's workers take whole ones.

    Yields:
        A `BuildResult` for each input, in their order.

    >>> taichi_svo.from_coords([[1, 2, 3]]).save("one.npz")
    >>> results = taichi_svo.build_many(["one.npz", "absent.obj"], "trees/{stem}.svdag")
    >>> [(result.status, result.facts.get("voxels")) for result in results]
    [('built', 1), ('failed', None)]
    """
    settings, templates = BuildOptions(grid_size, **options), distinct_paths(output)
    Budget.from_megabytes(settings.memory_limit, settings.temp_dir)
    checked_progress(settings.progress)
    for template in templates:
        check_template(template)
    check_compact(settings.compact, output_paths(templates, settings.dag))
    jobs = plan(sources, templates, settings, skip_existing)
    batch = _Batch(settings, skip_existing, makes_folders=any(map(has_fields, templates)))
    return batch.results(jobs)


class _Batch:
    def __init__(self, options: BuildOptions, skip_existing: bool, makes_folders: bool) -> None:
        self._options, self._skip_existing = options, skip_existing
        self._makes_folders, self._made = makes_folders, list[Path]()

    def results(self, jobs: Sequence[Job]) -> Generator[BuildResult, None, None]:
        options, progress = self._options, checked_progress(self._options.progress)
        try:
            if len(jobs) <= 1:
                yield from (self._without_work(job) or built(job, options) for job in jobs)
                return
            progress("models", 0.0)
            if options.scheduler is None and options.client is None:
                results = on_this_machine(jobs, options, self._without_work)
            else:
                from taichi_svo.api.batch_cluster import on_a_cluster

                results = on_a_cluster(jobs, options, self._without_work)
            with closing(results):  # so that no build goes on after an interruption
                for done, result in enumerate(results, 1):
                    progress("models", done / len(jobs))
                    yield result
        finally:
            for folder in reversed(self._made):
                with suppress(OSError):  # only if no output has come into it
                    folder.rmdir()

    def _without_work(self, job: Job) -> BuildResult | None:
        """None if the job is to be built. Its folders are then ready."""
        try:
            if job.error:
                raise job.error
            if self._skip_existing and job.outputs and all(map(os.path.isfile, job.outputs)):
                clear_leftovers(job.outputs)
                return BuildResult(job.source, job.outputs, "skipped")
            existing_file(job.source)
            for path in job.outputs if self._makes_folders else ():
                with writing(path):
                    missing = [folder for folder in path.parents if not folder.exists()]
                    path.parent.mkdir(parents=True, exist_ok=True)
                self._made += reversed(missing)
        except SvoError as error:
            return BuildResult(job.source, (), "failed", error)
        return None
