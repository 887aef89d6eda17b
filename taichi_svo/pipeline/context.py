"""Where a build goes, and what it may use on the way."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from taichi_svo.core.arguments import Progress
from taichi_svo.core.budget import Budget, format_size
from taichi_svo.core.channels import PAYLOAD
from taichi_svo.core.errors import OptionError, OutputError
from taichi_svo.core.stream import Layout
from taichi_svo.dag.format import LEAST_WORDS_PER_NODE, MAX_WORDS, check_size
from taichi_svo.formats.table import SVDAG, format_of, writer_for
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

    def __post_init__(self) -> None:
        check_compact(self.compact, [output.path for output in self.outputs])

    def destination(
        self, output: Output, layout: Layout, device: Callable[[], Device]
    ) -> Destination:
        return Destination(output, layout, self.budget, device, self.compact)

    def protect(self, inputs: Sequence[Path]) -> None:
        for output in self.outputs:
            output.protect(inputs)

    def tree_in_memory(self, layout: Layout, inputs: Sequence[Path]) -> SpooledTree | None:
        """A sink for the tree to return, unless all of that can be opened from an output."""
        has_file = any(format_of(output.path).is_tree for output in self.outputs)
        if has_file and set(layout.channels) <= set(PAYLOAD):
            return None
        return SpooledTree(layout, self.budget, inputs)

    def kernel_modules(self, layout: Layout) -> list[str]:
        """Those that write the outputs."""
        writers = (writer_for(output.path) for output in self.outputs)
        return list(dict.fromkeys(name for w in writers for name in w.kernel_modules(layout)))

    def check_room(self, layout: Layout, least_voxels: int, least_dag_nodes: int = 0) -> None:
        """Refuse outputs that their formats or their disks plainly cannot hold."""
        claimed: dict[int, int] = {}
        dag_words = least_dag_nodes * LEAST_WORDS_PER_NODE
        for output in self.outputs:
            size = writer_for(output.path).least_size(layout, least_voxels)
            is_dag = format_of(output.path).is_dag
            if is_dag:
                check_size(dag_words, output.path)
                size = size * (not self.compact) + 2 * dag_words
            disk = output.folder.stat().st_dev
            free = shutil.disk_usage(output.folder).free - claimed.get(disk, 0)
            if size > free:
                flags = [] if is_dag else [f"-o {output.path.stem}{SVDAG}"]
                flags += ["--geometry-only"] * layout.payload
                dag_helps = flags and dag_words <= min(MAX_WORDS, free // 4)
                raise OutputError(
                    f"{output.path}: needs at least {format_size(size)}, but the disk has "
                    f"{format_size(free)} free. Use a smaller grid"
                    + (f", or a DAG: {' '.join(flags)}." if dag_helps else ".")
                )
            claimed[disk] = claimed.get(disk, 0) + size
