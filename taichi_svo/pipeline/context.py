"""Where a build goes, and what it may use on the way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from taichi_svo.core.arguments import Progress
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR
from taichi_svo.core.errors import OptionError, warn
from taichi_svo.core.finish import Finish
from taichi_svo.core.stream import Layout
from taichi_svo.formats.table import format_of, writer_for
from taichi_svo.formats.writer import Destination
from taichi_svo.pipeline.placing import Normalized
from taichi_svo.runtime.device import Device
from taichi_svo.storage.publish import Output
from taichi_svo.storage.spooled_tree import SpooledTree

if TYPE_CHECKING:
    from taichi_svo.meshing.guide import Originals


def check_compact(compact: bool, outputs: Sequence[Path]) -> None:
    if compact and not any(format_of(path).is_dag for path in outputs):
        raise OptionError("--compact applies to .svdag and .ssvdag. Name such an output.")


def is_smooth_mesh(path: Path) -> bool:
    """Return whether a field is written to this path as its surface."""
    return format_of(path).read_mesh is not None


@dataclass
class BuildContext:
    outputs: Sequence[Output]
    budget: Budget
    arch: str
    progress: Progress
    compact: bool = False
    finish: Finish = field(default_factory=Finish)
    originals: "Originals | None" = None  # the triangles of a band
    wants_colors: bool = False  # The caller asked for colours explicitly.
    if_empty: str = ""  # This warning is given if the result has no voxels.
    normalized: Normalized | None = None
    has_result: bool = True  # A volume that is only being saved has none.

    def __post_init__(self) -> None:
        check_compact(self.compact, [output.path for output in self.outputs])

    def destination(
        self, output: Output, layout: Layout, device: Callable[[], Device]
    ) -> Destination:
        wishes = self.compact, self.finish, self.originals
        return Destination(output, layout, self.budget, device, *wishes)

    def protect(self, inputs: Sequence[Path]) -> None:
        for output in self.outputs:
            output.protect(inputs)

    def prepare(self, layout: Layout, inputs: Sequence[Path]) -> SpooledTree | None:
        """Check that the outputs suit a volume. Return a spool for it if none will hold it."""
        self.protect(inputs)
        asked = (*layout.extra_channels, *[COLOR] * (self.wants_colors and layout.payload))
        for path in (output.path for output in self.outputs):
            writer_for(path, layout).check(path, layout.grid)
            held = writer_for(path, layout).held_of(layout)
            if lost := [c.name for c in asked if c not in held]:
                warn(f"{path}: cannot hold the channel {', '.join(lost)}. An .npz or a tree can.")
        self._check_finish(layout)
        return SpooledTree(layout, self.budget, inputs) if self.needs_spool else None

    def _check_finish(self, layout: Layout) -> None:
        finish, suffixes = self.finish, {output.path.suffix.lower() for output in self.outputs}
        is_smooth = layout.band and any(is_smooth_mesh(output.path) for output in self.outputs)
        if is_smooth:
            from taichi_svo.meshing.writer import check_finish

            check_finish(layout, finish)
        elif finish.offset or finish.hollow:
            raise OptionError("An offset or a wall applies to a smooth mesh. Name such an output.")
        elif finish.simplify is not None and not suffixes & {".glb", ".obj"}:
            raise OptionError("--simplify applies to an output that is a mesh. Name one.")
        if finish.up and not suffixes & {".glb", ".vox"}:
            raise OptionError(
                "--up applies to .vox and .glb, which have an up axis. Name such an output."
            )

    @property
    def facts(self) -> dict[str, Any]:
        """What a result knows of how it was made, beyond its grid."""
        return self.normalized._asdict() if self.normalized else {}

    @property
    def needs_spool(self) -> bool:
        """Whether there is a result to return that cannot be opened whole from an output."""
        return self.has_result and not any(format_of(o.path).is_tree for o in self.outputs)

    def kernel_modules(self, layout: Layout) -> list[str]:
        """Return the names of the kernel modules that the outputs' writers launch."""
        writers = (writer_for(output.path, layout) for output in self.outputs)
        return list(dict.fromkeys(name for w in writers for name in w.kernel_modules(layout)))
