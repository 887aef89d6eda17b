"""Build one input of a batch, and say what became of it."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from taichi_svo.api.build import build_with
from taichi_svo.api.tree import Tree
from taichi_svo.core.errors import (
    is_passing_through,
)
from taichi_svo.core.options import BuildOptions
from taichi_svo.pipeline.plan import Job


@dataclass(frozen=True)
class BuildResult:
    """What `build_many` yields for one input.

    Attributes:
        source: the input.
        outputs: the main files that were written for it, or were there already.
        status: ``built``, ``skipped`` or ``failed``.
        error: why it failed, or None.
        facts: those of `Tree.describe`, if it was built.
        seconds: that it took.
        tree: the tree if there are no outputs, else None.
    """

    source: Path
    outputs: tuple[Path, ...]
    status: Literal["built", "skipped", "failed"]
    error: Exception | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    tree: Tree | None = None


def built(job: Job, options: BuildOptions) -> BuildResult:
    started = time.perf_counter()
    try:
        tree = build_with(job.source, replace(options, output=job.outputs))
        facts, kept = tree.describe(), None if job.outputs else tree
    except Exception as error:
        if is_passing_through(error):
            raise
        return BuildResult(job.source, (), "failed", error, {}, time.perf_counter() - started)
    seconds = time.perf_counter() - started
    return BuildResult(job.source, job.outputs, "built", None, facts, seconds, kept)
