"""Work that is cut into *steps*, so that a cluster's workers can share it.

A step is a function, usually with its leading arguments bound by `functools.partial`. It is called
with the `Resources` of whoever runs it, and then with lists of the results of earlier steps. Large
results stay in a spool; only their places travel.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias, TypeVar

from taichi_svo.core.arrays import spans
from taichi_svo.core.budget import Budget
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spool import Spool

T = TypeVar("T")
R = TypeVar("R")
_STEPS_PER_WORKER = 4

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

    def result(self, pending: Pending) -> Any:
        """Wait for a step, and return its result."""


@dataclass
class InlineRunner:
    """A runner that runs each step at once, so that `submit` returns the result itself."""

    resources: Resources
    workers = 1

    def submit(self, step: Callable[..., Any], *needs: Sequence[Pending]) -> Pending:
        return step(self.resources, *needs)

    def result(self, pending: Pending) -> Any:
        return pending


class LocalRunner(InlineRunner):
    """Each of its steps gets a new spool, so that a result takes no room once it is dropped."""

    def __init__(self, device: Device, budget: Budget) -> None:
        super().__init__(Resources(device, budget, Spool(budget)))

    def submit(self, step: Callable[..., Any], *needs: Sequence[Pending]) -> Pending:
        device, budget = self.resources.device, self.resources.budget
        return step(Resources(device, budget, Spool(budget)), *needs)


def shared_out(
    runner: StepRunner, work: Callable[[Sequence[T], Resources], Iterable[R]], items: Sequence[T]
) -> list[R]:
    """Have the workers do ``work`` for some consecutive items each. Return all that it yields."""
    steps = 1 if runner.workers == 1 else _STEPS_PER_WORKER * max(1, runner.workers)
    shares = spans(len(items), max(1, -(-len(items) // steps)))
    pending = [runner.submit(partial(_listed, work, items[share])) for share in shares]
    return [result for step in pending for result in runner.result(step)]


def _listed(work: Callable[[T, Resources], Iterable[R]], items: T, resources: Resources) -> list[R]:
    return list(work(items, resources))
