"""Materials and texture images, and finding the files that a model names."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.colors import WHITE
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.mesh import NO_TEXTURE
from taichi_svo.formats.meshes.loaded import flat_colors

if TYPE_CHECKING:
    from PIL.Image import Image

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp850", "mac_roman")


@dataclass
class Material:
    color: Sequence[float] = WHITE
    texture: int = NO_TEXTURE


def image_texels(image: "Image") -> Array:
    """(height, width, 3) uint8."""
    if image.mode.startswith("I;16"):  # Pillow would clip these rather than scale them
        return np.repeat((np.asarray(image) >> 8).astype(np.uint8)[..., None], 3, axis=2)
    return np.asarray(image.convert("RGBA"))[..., :3]


def read_image(path: Path) -> Array:
    from PIL import Image

    try:
        with Image.open(path) as image:
            return image_texels(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(
            f"{path}: cannot be read as an image ({error}). Check the path, or save it as PNG."
        ) from error


def spellings(name: str) -> Iterator[str]:
    """A name, then its readings in legacy code pages if its file was not UTF-8."""
    yield name
    if re.search("[\udc80-\udcff]", name):
        raw = name.encode("utf-8", "surrogateescape")
        yield from (raw.decode(page, "replace") for page in _CODE_PAGES)


def find_file(folder: Path, name: str) -> Path | None:
    """The file that a model means, forgiving backslashes, letter case and a stale folder."""
    for spelling in spellings(name.strip().strip('"').replace("\\", "/")):
        parts = [part for part in spelling.split("/") if part]
        try:
            if re.match("/[^/]", spelling) and Path(spelling).is_file():
                return Path(spelling)
            for first in range(len(parts)):
                if (found := _descend(folder, parts[first:])).is_file():
                    return found
        except (OSError, ValueError):
            continue
    return None


def _descend(path: Path, parts: Sequence[str]) -> Path:
    for part in parts:
        if not (path / part).exists() and path.is_dir():
            alike = (entry.name for entry in path.iterdir() if entry.name.lower() == part.lower())
            part = next(alike, part)
        path = path / part
    return path


class TextureSet:
    """The images of one model, each loaded once. ``files`` starts with the model itself."""

    def __init__(self, model: Path) -> None:
        self._model = model
        self._numbers: dict[object, int] = {}
        self.images: list[Array] = []
        self.files = [model]

    def number(self, folder: Path, name: str) -> int:
        """The index of a named image, or NO_TEXTURE with a warning."""
        path = find_file(folder, name) or find_file(self._model.parent, name)
        key = path or name
        if key not in self._numbers:
            self._numbers[key] = NO_TEXTURE
            if path is None:
                warn(f"{self._model}: the texture {name} is missing; its faces stay plain.")
            else:
                self.files.append(path)
                try:
                    self.images.append(read_image(path))
                    self._numbers[key] = len(self.images) - 1
                except InputError as error:
                    warn(str(error))
        return self._numbers[key]


def apply_materials(
    materials: Sequence[Material], numbers: Array, uvs: Array | None
) -> tuple[Array, Array]:
    """(corner colours, texture ids) of triangles with these materials and (n, 3, 2) UVs.

    A texture replaces the material's colour, because exporters fill that in arbitrarily.
    """
    colors = np.array([material.color for material in materials], np.float32)[numbers]
    ids = np.array([material.texture for material in materials], np.int32)[numbers]
    ids[slice(None) if uvs is None else ~np.isfinite(uvs).all(axis=(1, 2))] = NO_TEXTURE
    colors[ids != NO_TEXTURE] = 1
    return flat_colors(colors), ids
