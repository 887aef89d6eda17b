"""The options of a build. Those that other functions take too are named types."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Annotated, Any, TypeAlias

from taichi_svo.core.arguments import (
    ARCHS,
    DEFAULT_MEMORY_LIMIT,
    PathLike,
    Progress,
    check_arch,
    check_choice,
    finite_numbers,
)
from taichi_svo.core.colors import COLOR_MODES, WHITE
from taichi_svo.core.declare import Option, options_of
from taichi_svo.core.errors import OptionError
from taichi_svo.core.placement import Placement

_RULES = ("conservative", "center")

Arch: TypeAlias = Annotated[
    str,
    Option(
        "The back end. auto joins a running Taichi, or takes CUDA if it works, else the CPU.",
        choices=("auto", *ARCHS),
    ),
]
MemoryLimit: TypeAlias = Annotated[
    float, Option("In MB, beside what Python and Taichi take.", "-l", "MB")
]
TempDir: TypeAlias = Annotated[
    PathLike | None, Option("For scratch files. Default: the output's folder.", metavar="DIR")
]
OnProgress: TypeAlias = Annotated[
    Progress | None,
    Option("Called with a stage's name and the share of it that is done.", is_flag=False),
]
GeometryOnly: TypeAlias = Annotated[bool, Option("No colours or normals.")]
TextureFile: TypeAlias = Annotated[
    PathLike | None, Option("An image for a mesh that has UVs.", metavar="IMAGE", meshes_only=True)
]
Solid: TypeAlias = Annotated[bool, Option("Fill the inside, and span any holes.", meshes_only=True)]
Crop: TypeAlias = Annotated[bool, Option("Make the grid a box that fits the model, not a cube.")]
VoxelSize: TypeAlias = Annotated[
    float | None,
    Option("Instead of a grid size, the exact side of a voxel.", metavar="X", meshes_only=True),
]
Bounds: TypeAlias = Annotated[
    Sequence[float] | None,
    Option(
        "A box from its low corner to its high one, padded to a cube unless cropped. It clips.",
        metavar="X0,Y0,Z0,X1,Y1,Z1",
        meshes_only=True,
    ),
]


@dataclass(frozen=True)
class TreeOptions:
    """What a tree is to hold. Every stage may read these, on a cluster's workers too."""

    grid_size: Annotated[
        int | None,
        Option("Voxels on the longest side. Default: 1024, or a voxel input's own.", "-s", "N"),
    ] = None
    _: KW_ONLY
    voxel_size: VoxelSize = None
    bounds: Bounds = None
    crop: Crop = False
    solid: Solid = False
    rule: Annotated[
        str,
        Option(
            "Set the voxels that the mesh touches, or a solid of those whose centres are inside.",
            choices=_RULES,
            meshes_only=True,
        ),
    ] = "conservative"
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
    levels: Annotated[bool, Option("Give inner nodes the mean payload of their children.")] = False
    texture: TextureFile = None
    cutouts: Annotated[
        bool,
        Option("Drop voxels where an alpha-masked material is transparent.", meshes_only=True),
    ] = False
    triangle_ids: Annotated[
        bool,
        Option(
            "Keep each voxel's triangle, for `Tree.triangle_ids`.", is_flag=False, meshes_only=True
        ),
    ] = False

    def __post_init__(self) -> None:
        if self.geometry_only and self.payload:
            raise OptionError("Choose either a payload or geometry only, not both.")
        check_choice("rule", self.rule, _RULES)
        if self.is_solid and self.cutouts:
            raise OptionError("A solid has no cutouts. Leave out one of the options.")
        _ = self.placement  # which checks its options
        if self._asks_for_colors and self.wants_payload is False:
            raise OptionError("A geometry-only tree has no colours. Leave out one of the options.")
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

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.grid_size, self.voxel_size, self.bounds, bool(self.crop))

    @property
    def by_centres(self) -> bool:
        return self.rule == "center"

    @property
    def is_solid(self) -> bool:
        return bool(self.solid) or self.by_centres

    @property
    def wants_payload(self) -> bool | None:
        """None leaves it to the input."""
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
    def given_for_meshes(self) -> list[str]:
        """Those that are given, and that an input of voxels cannot follow."""
        given = []
        for name, option in options_of(TreeOptions).items():
            value, default = getattr(self, name), getattr(TreeOptions, name)
            if option.meshes_only and value is not None and (default is None or value != default):
                given.append("--" + name.replace("_", "-") if option.is_flag else name)
        return given

    def refuse_those_for_meshes(self) -> None:
        if given := self.given_for_meshes:
            raise OptionError(f"{given[0]} applies to meshes, and the input is voxels already.")

    def keywords(self) -> dict[str, Any]:
        """These options by name, without those of a subclass."""
        return {field.name: getattr(self, field.name) for field in fields(TreeOptions)}

    @property
    def _asks_for_colors(self) -> bool:
        return any(value is not None for value in (self.color, self.fixed_color, self.texture))


@dataclass(frozen=True)
class BuildOptions(TreeOptions):
    """Also where the tree goes, and what building it may use."""

    output: Annotated[
        PathLike | Iterable[PathLike] | None,
        Option(
            "One path or several, whose extensions pick formats. Default: memory.", is_flag=False
        ),
    ] = None
    _: KW_ONLY
    dag: Annotated[bool, Option("Also write an .svdag beside the .octree.")] = False
    compact: Annotated[
        bool, Option("Compress a DAG's payload: colours within 4/255, normals within 2 degrees.")
    ] = False
    arch: Arch = "auto"
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT
    temp_dir: TempDir = None
    scheduler: Annotated[
        str | None, Option("The address of a Dask scheduler, or 'local'.", metavar="ADDRESS")
    ] = None
    client: Annotated[
        Any, Option("Instead of a scheduler, a ``distributed.Client``.", is_flag=False)
    ] = None
    progress: OnProgress = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_arch(self.arch)
