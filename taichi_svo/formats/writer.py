"""What an output format implements."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.channels import Channel
from taichi_svo.core.finish import Finish
from taichi_svo.core.grid import Grid
from taichi_svo.core.stream import Layout, Sink

if TYPE_CHECKING:
    from taichi_svo.runtime.device import Device
    from taichi_svo.storage.publish import Output

VERSIONS = (1, 2, 3)  # These are the versions of a sidecar, and of an .npz of voxels.


def version_for(layout: Layout) -> int:
    """Return the lowest version that can hold a tree, so that earlier releases may open it."""
    stored = layout.grid.stored()
    return (
        3
        if layout.extra_channels or stored.keys() & {"steps", "space"}
        else 1 + ("shape" in stored)
    )


@dataclass(frozen=True)
class Destination:
    """All that a writer is given."""

    output: "Output"  # It creates the files, which appear only if the whole build succeeds.
    layout: Layout
    budget: Budget
    device: Callable[[], "Device"]  # It starts the back end when it is first called.
    compact: bool = False  # whether a DAG's payloads may be approximate
    finish: Finish = field(default_factory=Finish)
    originals: Any = None  # a band's `meshing.guide.Originals`, if they are at hand


class Writer(Sink):
    """A sink that writes files."""

    holds: tuple[Channel, ...] | None = ()  # It passes over other channels. None stands for all.
    runs_beside = False  # If it uses no back end, it may be fed on another thread.
    most_bytes: float = math.inf  # A file of its format can have no more.

    def __init__(self, destination: Destination) -> None:
        self.output, self.layout = destination.output, destination.layout

    @classmethod
    def check(cls, path: Path, grid: Grid) -> None:
        """Refuse what it cannot write, before any work is done."""

    @classmethod
    def held_of(cls, layout: Layout) -> tuple[Channel, ...]:
        """Return the channels that it stores of such a volume."""
        return layout.channels if cls.holds is None else cls.holds

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        """Estimate the bytes that it will write, so that what cannot fit is refused early."""
        return 0

    @staticmethod
    def memory_bytes(path: Path, layout: Layout, census: Census) -> float:
        """Estimate the bytes that it must hold in memory at once."""
        return 0

    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        """Return the names of the modules whose kernels it launches."""
        return []
