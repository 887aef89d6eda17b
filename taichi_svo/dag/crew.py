"""Who carries out the steps that finish a DAG: this process, or the workers of a cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from taichi_svo.backend.device import Device
from taichi_svo.budget import Budget
from taichi_svo.storage.spool import Spool

Pending: TypeAlias = Any  # stands for the result of a step, as long as only other steps need it


class Crew(Protocol):
    @property
    def size(self) -> int:
        """How many steps can run at once."""

    def run(self, step: Callable[..., Any], *needs: Sequence[Pending]) -> Pending:
        """Have ``step`` called with a `Workshop`, and a list of results for each of ``needs``."""


@dataclass
class Workshop:
    """What a step works with. It is also a crew of one, which runs each step at once."""

    device: Device
    budget: Budget
    spool: Spool  # for what later steps read
    size = 1

    def run(self, step: Callable[..., Any], *needs: Sequence[Pending]) -> Pending:
        return step(self, *needs)
