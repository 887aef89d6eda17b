"""The camera's options, and its placement in front of a model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from taichi_svo.core.arguments import check_choice, finite_numbers, positive_number
from taichi_svo.core.arrays import Array
from taichi_svo.core.declare import Option, with_described_options
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import Grid

# For each choice of the up axis, these are the axes that point right, up and to the front.
_FRAMES = {"x": (2, 0, 1), "y": (0, 1, 2), "z": (1, 2, 0)}
UP_AXES = (*_FRAMES, *(f"-{axis}" for axis in _FRAMES))
_FILL = 0.86  # of the picture's width or height
_SUN_TURN, _SUN_ELEVATION = -50.0, 52.0


class _Default(str):
    """A default that can be told from the same word given on purpose."""


USUAL_UP = _Default("y")


@with_described_options
@dataclass(frozen=True, kw_only=True)
class Camera:
    """A viewpoint, which by default frames the model from the front right and a little above.

    Attributes:
        {options}
    """

    azimuth: Annotated[float, Option("Degrees around the up axis.")] = 30.0
    elevation: Annotated[float, Option("Degrees above the horizon.")] = 20.0
    zoom: Annotated[float, Option("1 fits the model into the picture; 2 is half as far.")] = 1.0
    fov: Annotated[float, Option("The vertical field of view in degrees.")] = 30.0
    up: Annotated[
        str,
        Option("x, y, z, -x, -y or -z. Default: y, or z for .vox, LAS and scans.", metavar="AXIS"),
    ] = USUAL_UP
    eye: Annotated[
        Sequence[float] | None,
        Option("A world position, which overrides azimuth, elevation and zoom.", metavar="X,Y,Z"),
    ] = None
    target: Annotated[
        Sequence[float] | None,
        Option("The world point to look at. Default: the model's centre.", metavar="X,Y,Z"),
    ] = None

    def __post_init__(self) -> None:
        check_choice("up axis", self.up, UP_AXES)
        finite_numbers("The camera's angles", (self.azimuth, self.elevation), 2)
        positive_number("The zoom", self.zoom)
        if positive_number("The field of view", self.fov) >= 180:
            raise OptionError(f"The field of view must be under 180 degrees, not {self.fov}.")
        for what, point in (("The eye", self.eye), ("The target", self.target)):
            if point is not None:
                finite_numbers(what, point, 3)


@dataclass(frozen=True)
class Outline:
    """Balls that cover a model, in voxels of its grid."""

    centres: Array
    radius: float

    @property
    def centre(self) -> Array:
        centre: Array = (self.centres.min(axis=0) + self.centres.max(axis=0)) / 2
        return centre


class Shot:
    """A camera placed before a model. Everything is in voxels."""

    def __init__(self, camera: Camera, grid: Grid, outline: Outline, size: tuple[int, int]) -> None:
        self._size, self._frame = size, np.eye(3)[list(_FRAMES[camera.up[-1]])]
        if camera.up.startswith("-"):
            self._frame[:2] *= -1
        target = outline.centre if camera.target is None else grid.to_grid(np.array(camera.target))
        self.azimuth, self.elevation = camera.azimuth, camera.elevation
        if camera.eye is not None:
            right, up, front = self._frame @ (grid.to_grid(np.array(camera.eye)) - target)
            distance = math.hypot(right, up, front)
            if not distance:
                raise OptionError("The camera's eye and target must differ.")
            self.azimuth = math.degrees(math.atan2(right, front))
            self.elevation = math.degrees(math.atan2(up, math.hypot(right, front)))
        self._back = self._toward(self.azimuth, self.elevation)
        self._right = self._toward(self.azimuth + 90, 0)
        self._down = np.cross(self._right, self._back)
        self._pitch = 2 * math.tan(math.radians(camera.fov) / 2) / size[1]
        fitting = self._fitting_distance(outline, target)
        self.zoom = camera.zoom if camera.eye is None else fitting / distance
        self._eye = target + fitting / self.zoom * self._back
        lowest = (outline.centres @ self._frame[1]).min() - outline.radius
        self._floor = lowest * self._frame[1]

    def view(self, sample: int) -> Array:
        """Return a `kernels.lighting` view. Later samples jitter the rays and the sun."""
        x, y, turn, rise = (0.5 + sample * np.array([0.7549, 0.5698, 0.4143, 0.2361])) % 1 - 0.5
        right, down = self._pitch * self._right, self._pitch * self._down
        width, height = self._size
        first = (x + 0.5 - width / 2) * right + (y + 0.5 - height / 2) * down - self._back
        sun = self._toward(self.azimuth + _SUN_TURN + 3 * turn, _SUN_ELEVATION + 2 * rise)
        return np.array([self._eye, first, right, down, self._frame[1], sun, self._floor])

    def _toward(self, azimuth: float, elevation: float) -> Array:
        turn, rise = math.radians(azimuth), math.radians(elevation)
        flat = math.cos(rise)
        local = np.array([flat * math.sin(turn), math.sin(rise), flat * math.cos(turn)])
        direction: Array = local @ self._frame
        return direction

    def _fitting_distance(self, outline: Outline, target: Array) -> float:
        offsets = outline.centres - target
        sideways = np.abs(offsets @ np.array([self._right, self._down]).T) + 1.5 * outline.radius
        slopes = _FILL * self._pitch * np.array(self._size) / 2
        return float((offsets @ self._back + (sideways / slopes).max(axis=1)).max())
