"""Build one input of a batch, and say what became of it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from taichi_svo.api.tree import Tree
from taichi_svo.api.volume import Volume
from taichi_svo.core.errors import InputError, SvoError, is_passing_through
from taichi_svo.core.job_options import BatchOptions
from taichi_svo.pipeline.plan import Job
from taichi_svo.runtime.helper import Helper, TimeIsUp
from taichi_svo.storage.publish import clear_leftovers
from taichi_svo.storage.scratch_folder import clear_abandoned_folders

if TYPE_CHECKING:
    from taichi_svo.api.samples import Samples

Maker = Callable[[Any, Any], "Volume | Samples"]  # It takes a source and its options.


@dataclass(frozen=True)
class BuildResult:
    """What `build_many`, `distance_many` or `sample_many` yields for one input.

    Attributes:
        source: the input.
        outputs: the main files that were written for it, or were there already.
        status: ``built``, ``skipped`` or ``failed``.
        error: why it failed, or None.
        facts: those of `Volume.describe`, if it was built.
        seconds: the time that it took.
        tree: the tree if there are no outputs, else None.
        stale: why ``skip_existing`` could not keep the outputs that were there, or None.
        volume: the tree or the field if there are no outputs, else None.
        samples: the same of `sample_many`.
    """

    source: Path
    outputs: tuple[Path, ...]
    status: Literal["built", "skipped", "failed"]
    error: Exception | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    tree: Tree | None = None
    stale: str | None = None
    volume: Volume | None = None
    samples: "Samples | None" = None


def built(make: Maker, job: Job, options: BatchOptions) -> BuildResult:
    started = time.perf_counter()
    try:
        made = make(job.source, replace(options, output=job.outputs))
        facts, kept = made.describe(), None if job.outputs else made
    except Exception as error:
        if is_passing_through(error):
            raise
        return BuildResult(job.source, (), "failed", error, {}, time.perf_counter() - started)
    seconds, tree = time.perf_counter() - started, kept if isinstance(kept, Tree) else None
    result = BuildResult(job.source, job.outputs, "built", None, facts, seconds, tree)
    return (
        replace(result, volume=kept) if isinstance(kept, Volume) else replace(result, samples=kept)
    )


def built_by(helper: Helper, make: Maker, job: Job, options: BatchOptions) -> BuildResult:
    """Call `built` in another process, within the time limit."""
    started, work = time.perf_counter(), partial(built, make, job, replace(options, progress=None))
    try:
        return helper.call(work, options.timeout and float(options.timeout))
    except TimeIsUp:
        error: Exception = InputError(
            f"{job.source}: took longer than {options.timeout:g} s. Raise --timeout to build it."
        )
    except Exception as failure:
        error = failure
    with suppress(SvoError):  # The helper may have been killed before it could tidy up.
        clear_leftovers(job.outputs)
        clear_abandoned_folders(options.budget.beside(job.outputs))
    return BuildResult(job.source, (), "failed", error, {}, time.perf_counter() - started)
