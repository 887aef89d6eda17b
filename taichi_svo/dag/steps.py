"""The work that finishes a DAG is cut into *steps*, so that a cluster's workers can share it.

A step is a function, usually with its leading arguments bound by `functools.partial`. It is called
with the `Resources` of whoever runs it, and then with lists of the results of earlier steps. Large
results stay in a spool; only their places travel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from taichi_svo.core.budget import Budget
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spool import Spool

Pending: TypeAlias = Any  # It stands for the result of a step, which may not have run yet.


@dataclass
class Resources:
    device: Device
    budget: Budget
    spool: Spool  # It holds what later steps read.


class StepRunner(Protocol):
    @property
    def workers(self) -> int:
        """Return how many steps can run at once."""

    def submit(self, step: Callable[..., Any], *needs: Sequence[Pending]) -> Pending:
        """Have ``step`` called with `Resources`, and a list of results for each of ``needs``."""


@dataclass
class InlineRunner:
    """A runner that runs each step at once, so that `submit` returns the result itself."""

    resources: Resources
    workers = 1

    def submit(self, step: Callable[..., Any], *needs: Sequence[Pending]) -> Pending:
        return step(self.resources, *needs)
