"""Several inputs on one grid, and the options that place, label and combine them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias

from taichi_svo.core.arguments import check_choice
from taichi_svo.core.declare import Option
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import SPACES
from taichi_svo.core.options import ShapeOptions

Operation: TypeAlias = Literal["union", "subtract", "intersect"]
LABELINGS = ("file", "part", "material")


class Assembly:
    """Several ``inputs`` that `build` and `distance_field` put on one grid, over their joint box.

    Each is anything that `build` takes. In a dict, the keys are the names of their labels.

    >>> import trimesh
    >>> parts = {"box": trimesh.creation.box(), "ball": trimesh.creation.icosphere(radius=0.3)}
    >>> taichi_svo.build(taichi_svo.Assembly(parts), 16, solid=True, labels="file").label_names
    ('box', 'ball')
    """

    def __init__(self, inputs: Iterable[Any] | Mapping[str, Any]) -> None:
        if isinstance(inputs, str) or not isinstance(inputs, Iterable):
            raise OptionError("An assembly needs a list of inputs, or a dict from names to them.")
        self.names = tuple(map(str, inputs)) if isinstance(inputs, Mapping) else None
        self.inputs = tuple(inputs.values() if isinstance(inputs, Mapping) else inputs)
        if not self.inputs or any(isinstance(member, Assembly) for member in self.inputs):
            raise OptionError("An assembly needs at least one input, and none that is an assembly.")


@dataclass(frozen=True, kw_only=True)
class AssemblyOptions(ShapeOptions):
    like: Annotated[
        str | os.PathLike[str] | Any,
        Option("Use exactly the grid of this volume image, tree or field.", metavar="FILE"),
    ] = None
    space: Annotated[
        str | None,
        Option(
            "The anatomical space of the mesh. Default: that of --like.",
            choices=SPACES,
            meshes_only=True,
        ),
    ] = None
    subtract: Annotated[
        str | Sequence[Any] | Any,
        Option("Take this solid away. Repeatable.", metavar="INPUT", is_repeatable=True),
    ] = None
    intersect: Annotated[
        str | Sequence[Any] | Any,
        Option("Keep only what is in this solid. Repeatable.", metavar="INPUT", is_repeatable=True),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("space", self.space or "ras", SPACES)
        if self.like is not None and self.places_grid:
            raise OptionError(
                "--like gives the whole grid. Leave out -s, --voxel-size, --bounds and --margin."
            )
        if self.operands and self.cutouts:
            raise OptionError("A boolean is made of solids, which have no cutouts.")

    @property
    def places_grid(self) -> bool:
        return bool(self.given.keys() & {"grid_size", "voxel_size", "bounds", "margin"})

    @property
    def operands(self) -> list[tuple[Operation, Any]]:
        return [
            *(("subtract", source) for source in _listed(self.subtract)),
            *(("intersect", source) for source in _listed(self.intersect)),
        ]


def _listed(given: Any) -> list[Any]:
    """Return one source or several as a list. A pair of arrays is one mesh."""
    if not isinstance(given, list | tuple):
        return [] if given is None else [given]
    is_pair = len(given) == 2 and (isinstance(given[0], list) or hasattr(given[0], "dtype"))
    return [given] if is_pair else list(given)
