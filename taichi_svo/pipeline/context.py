"""Where a build goes, and what it may use on the way."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from taichi_svo.core.arguments import Progress
from taichi_svo.core.budget import Budget, format_size
from taichi_svo.core.channels import PAYLOAD
from taichi_svo.core.errors import OutputError
from taichi_svo.core.stream import Layout
from taichi_svo.formats.table import SVDAG, format_of, writer_for
from taichi_svo.storage.publish import Output
from taichi_svo.storage.spooled_tree import SpooledTree


@dataclass
class BuildContext:
    outputs: Sequence[Output]
    budget: Budget
    arch: str
    progress: Progress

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

    def check_room(self, layout: Layout, least_voxels: int) -> None:
        """Refuse outputs that their disks plainly cannot hold."""
        claimed: dict[int, int] = {}
        for output in self.outputs:
            size = writer_for(output.path).least_size(layout, least_voxels)
            disk = output.folder.stat().st_dev
            free = shutil.disk_usage(output.folder).free - claimed.get(disk, 0)
            if size > free:
                remedy = "--geometry-only" if layout.payload else ""
                if format_of(output.path).extension != SVDAG:
                    remedy = f"-o {output.path.stem}{SVDAG} {remedy}"
                raise OutputError(
                    f"{output.path}: needs at least {format_size(size)}, but the disk has "
                    f"{format_size(free)} free. Use a smaller grid, or a DAG: {remedy.strip()}."
                )
            claimed[disk] = claimed.get(disk, 0) + size
