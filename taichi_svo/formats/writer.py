"""What an output format implements."""

from collections.abc import Callable
from dataclasses import dataclass

from taichi_svo.core.budget import Budget
from taichi_svo.core.stream import Layout, Sink
from taichi_svo.runtime.device import Device
from taichi_svo.storage.publish import Output


@dataclass(frozen=True)
class Destination:
    """All that a writer is given."""

    output: Output  # creates the files, which are published only if the whole build succeeds
    layout: Layout
    budget: Budget
    device: Callable[[], Device]  # starts the back end when it is first called
    compact: bool = False  # whether a DAG's payloads may be approximate


class Writer(Sink):
    """A sink that writes files. It stores the channels that it knows, and passes over the rest."""

    def __init__(self, destination: Destination) -> None:
        self.output, self.layout = destination.output, destination.layout

    @staticmethod
    def least_size(layout: Layout, voxels: int) -> int:
        """Bytes that this many voxels take at the least, to refuse a full disk early."""
        return 0

    @staticmethod
    def kernel_modules(layout: Layout) -> list[str]:
        """The names of the modules whose kernels it launches."""
        return []
