"""The options that say what becomes of a volume in an output that is a mesh."""

from dataclasses import dataclass
from typing import Annotated

from taichi_svo.core.arguments import check_choice, finite_numbers, positive_number
from taichi_svo.core.declare import Option
from taichi_svo.core.errors import OptionError
from taichi_svo.core.options import Options

_UP_AXES = ("y", "z")


@dataclass(frozen=True, kw_only=True)
class MeshOutputOptions(Options):
    simplify: Annotated[
        float | None,
        Option(
            "Give a mesh output as few triangles as stay within this world length of its surface.",
            metavar="E",
        ),
    ] = None
    up: Annotated[
        str | None,
        Option("The model's up axis, which is turned to that of a .vox or .glb.", choices=_UP_AXES),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("up axis", self.up or "y", _UP_AXES)
        if self.simplify is not None and finite_numbers("The tolerance", [self.simplify], 1)[0] < 0:
            raise OptionError(f"The tolerance of --simplify cannot be {self.simplify}.")


@dataclass(frozen=True, kw_only=True)
class Finish(MeshOutputOptions):
    offset: Annotated[
        float, Option("Where a smooth mesh lies: this world length outside the model.", metavar="R")
    ] = 0.0
    hollow: Annotated[
        float | None,
        Option(
            "Keep only a wall of this world thickness in a smooth mesh, after any --subtract.",
            metavar="T",
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        finite_numbers("The offset", [self.offset], 1)
        if self.hollow is not None:
            positive_number("The wall's thickness", self.hollow)

    @property
    def reach(self) -> float:
        """The smooth mesh lies at most this far from the triangles."""
        return max(abs(self.offset), abs(self.offset - (self.hollow or 0)))
