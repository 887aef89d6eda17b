"""Where a build goes, and what it may use on the way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from taichi_svo.core.arguments import Progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import PAYLOAD
from taichi_svo.core.errors import OptionError
from taichi_svo.core.stream import Layout
from taichi_svo.formats.table import format_of, writer_for
from taichi_svo.formats.writer import Destination
from taichi_svo.runtime.device import Device
from taichi_svo.storage.publish import Output
from taichi_svo.storage.spooled_tree import SpooledTree


def check_compact(compact: bool, outputs: Sequence[Path]) -> None:
    if compact and not any(format_of(path).is_dag for path in outputs):
        raise OptionError("--compact applies to .svdag and .ssvdag. Name such an output.")


@dataclass
class BuildContext:
    outputs: Sequence[Output]
    budget: Budget
    arch: str
    progress: Progress
    compact: bool = False
    has_result: bool = True  # A volume that is only being saved has none.

    def __post_init__(self) -> None:
        check_compact(self.compact, [output.path for output in self.outputs])

    def destination(
        self, output: Output, layout: Layout, device: Callable[[], Device]
    ) -> Destination:
        return Destination(output, layout, self.budget, device, self.compact)

    def protect(self, inputs: Sequence[Path]) -> None:
        for output in self.outputs:
            output.protect(inputs)

    def needs_spool(self, layout: Layout) -> bool:
        """Whether there is a result to return that cannot be opened whole from an output."""
        has_file = any(format_of(output.path).is_tree for output in self.outputs)
        return self.has_result and not (has_file and set(layout.channels) <= set(PAYLOAD))

    def tree_in_memory(self, layout: Layout, inputs: Sequence[Path]) -> SpooledTree | None:
        return SpooledTree(layout, self.budget, inputs) if self.needs_spool(layout) else None

    def kernel_modules(self, layout: Layout) -> list[str]:
        """Those that write the outputs."""
        writers = (writer_for(output.path) for output in self.outputs)
        return list(dict.fromkeys(name for w in writers for name in w.kernel_modules(layout)))
