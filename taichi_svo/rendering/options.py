"""The options of `view` and `render`."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Annotated, TypeAlias, cast

from taichi_svo.core.arguments import PathLike, check_choice, finite_numbers
from taichi_svo.core.declare import Option
from taichi_svo.core.errors import OptionError
from taichi_svo.core.job_options import Arch, VoxelFileOptions
from taichi_svo.core.options import Cutouts
from taichi_svo.rendering.camera import Camera

_METHODS = ("tree", "sphere", "frustum")
_Size: TypeAlias = Annotated[tuple[int, int], Option("Width and height in pixels.", metavar="WxH")]


@dataclass(frozen=True, kw_only=True)
class ViewOptions(VoxelFileOptions):
    """The options of `view`. ``arch`` and ``memory_limit`` apply only to a file as the source."""

    method: Annotated[
        str | None,
        Option(
            "Cast rays through the tree, or trace its distance field. "
            "Default: tree, or frustum for a field or with an offset.",
            choices=_METHODS,
        ),
    ] = None
    size: _Size = (960, 600)
    camera: Annotated[
        Camera | None, Option("Default: one that frames the model.", is_flag=False)
    ] = None
    level: Annotated[
        int | None,
        Option("Draw the grid of 2^L.", metavar="L"),
    ] = None
    offset: Annotated[
        float,
        Option("Grow the model by this world length; a negative one shrinks it.", metavar="R"),
    ] = 0.0
    grid_size: Annotated[
        int | None,
        Option("Voxels on a mesh's longest side. Default: 1024.", "-s", "N", meshes_only=True),
    ] = None
    cutouts: Cutouts = False
    cut: Annotated[
        str | None,
        Option(
            "Open a solid, by leaving out all above a world position. Default: its middle.",
            metavar="x|y|z[=P]",
        ),
    ] = None
    shadows: Annotated[bool, Option("Cast shadows.")] = True
    arch: Arch = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.camera, Camera | None):
            raise OptionError(f"The camera must be a taichi_svo.Camera, not {self.camera!r}.")
        _ = self.pixels, self.cut_plane  # This checks them.
        finite_numbers("The offset", [self.offset], 1)
        if self.method:
            check_choice("method", self.method, _METHODS)
        if self.offset and self.method == "tree":
            raise OptionError("An offset needs the method sphere or frustum.")

    @cached_property
    def cut_plane(self) -> tuple[int, float | None] | None:
        """The axis of the cut, and its position if that is given."""
        if self.cut is None:
            return None
        axis, equals, position = str(self.cut).partition("=")
        check_choice("axis to cut", axis, ("x", "y", "z"))
        return "xyz".index(axis), finite_numbers("The cut", [cast(float, position)], 1)[
            0
        ] if equals else None

    @cached_property
    def pixels(self) -> tuple[int, int]:
        width, height = finite_numbers("The picture's size", self.size, 2)
        if min(width, height) < 1 or width % 1 or height % 1:
            raise OptionError(f"The picture's size must be whole pixels, not {self.size}.")
        return int(width), int(height)


@dataclass(frozen=True)
class RenderOptions(ViewOptions):
    output: Annotated[PathLike | None, Option("A .png to write.", is_flag=False)] = None
    _: KW_ONLY
    size: _Size = (1280, 720)
    samples: Annotated[int, Option("Rays for each pixel.")] = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.samples, int) and self.samples >= 1):
            raise OptionError(f"The number of samples must be 1 or more, not {self.samples!r}.")
