"""The options that say what a volume is to hold. Those that are used twice have type aliases."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar

from taichi_svo.core.arguments import DEFAULT_GRID_SIZE, PathLike, check_choice, finite_numbers
from taichi_svo.core.channels import Channel
from taichi_svo.core.colors import COLOR_MODES, WHITE
from taichi_svo.core.declare import Option, options_of
from taichi_svo.core.errors import OptionError
from taichi_svo.core.placement import Placement

_RULES = ("conservative", "center")
_FILLS = ("winding", "outer")
_PAINTS = ("outside", "first")

GridSize: TypeAlias = Annotated[
    int | None,
    Option("Voxels on the longest side. Default: 1024, or a voxel input's own.", "-s", "N"),
]
GeometryOnly: TypeAlias = Annotated[bool, Option("No colours or normals.")]
TextureFile: TypeAlias = Annotated[
    PathLike | None, Option("An image for a mesh that has UVs.", metavar="IMAGE", meshes_only=True)
]
Crop: TypeAlias = Annotated[bool, Option("Make the grid a box that fits the model, not a cube.")]
Cutouts: TypeAlias = Annotated[
    bool, Option("Drop voxels where an alpha-masked material is transparent.", meshes_only=True)
]
Fill: TypeAlias = Annotated[
    str | None,
    Option(
        "Make a solid: by the winding number, or of all that an outside flood cannot reach.",
        choices=_FILLS,
    ),
]
Seal: TypeAlias = Annotated[
    float | None,
    Option("Flood with a ball of this world radius, which passes no narrower gap.", metavar="R"),
]
Margin: TypeAlias = Annotated[
    int | None,
    Option(
        "Leave so many voxels empty on each side, within the grid size.",
        metavar="N",
        meshes_only=True,
    ),
]
Normalize: TypeAlias = Annotated[
    bool, Option("First centre the model on 0, and scale its longest side to 1.", meshes_only=True)
]

Subset = TypeVar("Subset", bound="Options")


@dataclass(frozen=True)
class Options:
    """The root of all groups of options, which a function's own class joins by inheritance."""

    def __post_init__(self) -> None:
        """Each group checks its own options here, after calling this method of the others."""

    def only(self, group: type[Subset], **others: Any) -> Subset:
        """Make a ``group`` from the options that it shares with this one, and from ``others``."""
        names = {field.name for field in fields(group)} & {field.name for field in fields(self)}
        return group(**{name: getattr(self, name) for name in names} | others)

    @property
    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults, by name."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {
            field.name: value
            for field, value in values
            if value is not None and (field.default is None or value != field.default)
        }

    @property
    def given_for_meshes(self) -> list[str]:
        """The flags that are given, and that an input of voxels cannot follow."""
        return [
            "--" + name.replace("_", "-") if option.is_flag else name
            for name, option in options_of(type(self)).items()
            if option.meshes_only and name in self.given
        ]

    def refuse_those_for_meshes(self) -> None:
        if given := self.given_for_meshes:
            raise OptionError(f"{given[0]} applies to meshes, and the input is voxels already.")


@dataclass(frozen=True)
class ShapeOptions(Options):
    """The options that choose the grid, and which of its voxels belong to the model."""

    grid_size: GridSize = None
    _: KW_ONLY
    voxel_size: Annotated[
        float | Sequence[float] | None,
        Option(
            "Instead of a grid size, the exact side of a voxel. Three sides imply cropping.",
            metavar="X[,Y,Z]",
            meshes_only=True,
        ),
    ] = None
    bounds: Annotated[
        Sequence[float] | None,
        Option(
            "A box from its low corner to its high one, padded to a cube unless cropped. It clips.",
            metavar="X0,Y0,Z0,X1,Y1,Z1",
            meshes_only=True,
        ),
    ] = None
    crop: Crop = False
    margin: Margin = None
    normalize: Normalize = False
    solid: Annotated[bool, Option("Fill the inside, and span any holes.", meshes_only=True)] = False
    fill: Fill = None
    seal: Seal = None
    cutouts: Cutouts = False
    usual_size: ClassVar[int] = DEFAULT_GRID_SIZE

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("fill", self.fill or "winding", _FILLS)
        if self.seal is not None and finite_numbers("The seal", [self.seal], 1)[0] < 0:
            raise OptionError(f"The seal is a radius, and cannot be {self.seal}.")
        if self.seal is not None and self.fill == "winding":
            raise OptionError(
                "A seal needs --fill outer, not winding. Leave out one of the options."
            )
        if self.is_solid and self.cutouts:
            raise OptionError("A solid has no cutouts. Leave out one of the options.")
        _ = self.placement  # This checks its options.

    @cached_property
    def placement(self) -> Placement:
        return Placement(
            self.grid_size,
            self.voxel_size,
            self.bounds,
            bool(self.crop),
            self.usual_size,
            self.margin or 0,
        )

    @property
    def is_solid(self) -> bool:
        return bool(self.solid or self.fill) or self.floods

    @property
    def floods(self) -> bool:
        """Whether the inside is what a flood cannot reach, whatever the winding number."""
        return self.fill == "outer" or self.seal is not None

    @property
    def given_for_meshes(self) -> list[str]:
        return super().given_for_meshes + ["--fill winding"] * (self.fill == "winding")


@dataclass(frozen=True, kw_only=True)
class TreeOptions(ShapeOptions):
    """What a tree is to hold. Every stage may read these, on a cluster's workers too."""

    rule: Annotated[
        str,
        Option(
            "Set the voxels that the mesh touches, or a solid of those whose centres are inside.",
            choices=_RULES,
            meshes_only=True,
        ),
    ] = "conservative"
    fractions: Annotated[
        bool,
        Option("Make a solid, and store the share of each voxel that is inside.", meshes_only=True),
    ] = False
    payload: Annotated[
        bool | None,
        Option("Store colours and normals. Default: if the input or another option has any."),
    ] = None
    geometry_only: GeometryOnly = False
    color: Annotated[
        str | None, Option("Where colours come from. Default: model.", "-c", choices=COLOR_MODES)
    ] = None
    fixed_color: Annotated[
        Sequence[float] | None, Option("The colour of the mode fixed, from 0 to 1.", None, "R,G,B")
    ] = None
    paint: Annotated[
        str | None,
        Option(
            "Which triangle colours a voxel: that seen from outside, or the first. "
            "Default: outside, if a model has several materials.",
            choices=_PAINTS,
            meshes_only=True,
        ),
    ] = None
    levels: Annotated[bool, Option("Give inner nodes the mean payload of their children.")] = False
    texture: TextureFile = None
    triangle_ids: Annotated[
        bool,
        Option(
            "Keep each voxel's triangle, for `Tree.triangle_ids`.", is_flag=False, meshes_only=True
        ),
    ] = False
    channels: Annotated[
        Mapping[Channel, Any] | None,
        Option(
            "For each `Channel`, a value for each triangle, which its voxels take.",
            is_flag=False,
            meshes_only=True,
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.geometry_only and self.payload:
            raise OptionError("Choose either a payload or geometry only, not both.")
        check_choice("rule", self.rule, _RULES)
        check_choice("paint", self.paint or "first", _PAINTS)
        super().__post_init__()
        if self._asks_for_colors and self.wants_payload is False:
            raise OptionError("A geometry-only tree has no colours. Leave out one of the options.")
        if self.fractions and (self.by_centres or self.floods):
            raise OptionError(
                "Fractions need all voxels that the mesh touches, and its winding number. "
                "Leave out --rule center, --fill outer and --seal."
            )
        mode = self.color_mode
        check_choice("colour mode", mode, COLOR_MODES)
        if not 0 <= min(self.plain_color) <= max(self.plain_color) <= 1:
            raise OptionError(
                f"The fixed colour must be R,G,B from 0 to 1, not {self.plain_color}."
            )
        if self.fixed_color is not None and mode != "fixed":
            raise OptionError(f"A fixed colour needs the colour mode fixed, not {mode}.")
        if self.texture is not None and mode != "model":
            raise OptionError(f"A texture needs the colour mode model, not {mode}.")

    @property
    def by_centres(self) -> bool:
        return self.rule == "center"

    @property
    def is_solid(self) -> bool:
        return super().is_solid or self.by_centres or self.fractions

    @property
    def wants_payload(self) -> bool | None:
        """Whether the options ask for a payload, or None if they leave that to the input."""
        if self.geometry_only or self.payload is not None:
            return bool(self.payload)
        return True if self._asks_for_colors or self.levels else None

    @property
    def color_mode(self) -> str:
        return self.color or ("model" if self.fixed_color is None else "fixed")

    @cached_property
    def plain_color(self) -> tuple[float, ...]:
        """The colour of the mode ``fixed``, and of voxels to which a model gives none."""
        given = WHITE if self.fixed_color is None else self.fixed_color
        return finite_numbers("The fixed colour", given, 3)

    @property
    def _asks_for_colors(self) -> bool:
        return any(value is not None for value in (self.color, self.fixed_color, self.texture))
