"""Texture images, and how they lie on a mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from taichi_svo.core.arrays import Array

RED, ALPHA = 0, 3


class Image(Protocol):
    """sRGB texels, which need not be in memory."""

    @property
    def width(self) -> int: ...

    @property
    def height(self) -> int: ...

    def strips(self) -> Iterator[Array]:
        """(rows, width, 4) uint8 RGBA, from the top down."""


class Wrap(IntEnum):
    """What lies beyond an image's sides."""

    REPEAT = 0
    CLAMP = 1
    MIRROR = 2


@dataclass(frozen=True)
class Cutout:
    """A surface is absent where one channel of an image is below ``least``."""

    image: Image | None  # None is white and opaque
    channel: int
    least: int  # from 1 to 256


@dataclass(frozen=True)
class Texture:
    image: Image | None  # it multiplies the corners' colours; None is white
    wraps: tuple[Wrap, Wrap] = (Wrap.REPEAT, Wrap.REPEAT)  # along u and v
    cutout: Cutout | None = None

    @property
    def images(self) -> tuple[Image | None, Image | None]:
        """Its own, and its cutout's."""
        return self.image, self.cutout.image if self.cutout else None
