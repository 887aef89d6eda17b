"""Materials, and the textures of one model, whose images Pillow decodes."""

import io
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import WHITE
from taichi_svo.core.errors import InputError, SvoError, warn
from taichi_svo.core.mesh import ALPHA, NO_TEXTURE, RED, Cutout, Image, Texture
from taichi_svo.formats.finding import current_reach, find_file
from taichi_svo.formats.meshes.loaded import flat_colors
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.stored_image import StoredImage

if TYPE_CHECKING:
    import PIL.Image

_MOST_TEXELS = 16384 * 16384  # in one image
_STRIP_TEXELS = 1 << 20
_UNSUPPORTED = {b"\xabKTX": "KTX", b"sB\x13\0": "Basis", b"v/1\x01": "OpenEXR", b"#?RA": "Radiance"}
_MOST_TEXELS_IN_ALL = 2**31 - 2**24  # Kernels index the texels in 32 bits.
_pillow_setting = threading.Lock()


class BadImage(InputError):
    """An image that cannot be used. The message says why, and is meant to follow its name."""


def decoded(source: "Path | bytes | PIL.Image.Image", spool: Spool) -> StoredImage:
    """Decode an image into the spool as RGBA, or raise `BadImage`."""
    import PIL.Image

    try:
        if isinstance(source, PIL.Image.Image):
            return StoredImage.put(spool, _strips(source))
        file = io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")
        with file, _without_pillows_limit():
            if kind := _UNSUPPORTED.get(file.read(4)):
                raise BadImage(f"is a {kind} image, which cannot be decoded")
            with PIL.Image.open(file) as image:
                return StoredImage.put(spool, _strips(image))
    except PIL.UnidentifiedImageError:
        raise BadImage("is in no image format that is known here") from None
    except (SvoError, MemoryError):
        raise
    except Exception as error:  # Pillow's decoders raise errors of many types.
        reason = getattr(error, "strerror", None)
        raise BadImage(f"cannot be read ({reason})" if reason else "is damaged") from error


def _strips(image: "PIL.Image.Image") -> Iterator[Array]:
    width, height = image.size
    if not 0 < width * height <= _MOST_TEXELS:
        raise BadImage(f"has {width} x {height} texels, and at most 16384 x 16384 are read")
    for rows in spans(height, max(1, _STRIP_TEXELS // width)):
        strip = image.crop((0, rows.start, width, rows.stop))
        if strip.mode.startswith("I;16"):  # Pillow would clip these rather than scale them.
            grey = (np.asarray(strip) >> 8).astype(np.uint8)
            yield np.stack([grey, grey, grey, np.full_like(grey, 255)], axis=2)
        else:
            yield np.asarray(strip.convert("RGBA"))


@contextmanager
def _without_pillows_limit() -> Iterator[None]:
    """Replace Pillow's size limit with our higher one, which is checked before any decoding."""
    import PIL.Image

    with _pillow_setting, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        usual, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, _MOST_TEXELS
        try:
            yield
        except PIL.Image.DecompressionBombError:
            raise BadImage("is too large: at most 16384 x 16384 texels are read") from None
        finally:
            PIL.Image.MAX_IMAGE_PIXELS = usual


@dataclass
class Material:
    color: Sequence[float] = WHITE
    texture: int = NO_TEXTURE
    uv_transform: Array | None = None  # (2, 3), which takes (u, v, 1) to the place in the image
    name: str = ""

    @property
    def key(self) -> tuple[object, ...]:
        """Materials whose keys are equal count as one."""
        return self.name, *self.color, self.texture

    def placed(self, uvs: Array) -> Array:
        """Return (..., 2) UVs with the material's transform applied."""
        if self.uv_transform is None:
            return uvs
        with np.errstate(all="ignore"):
            moved: Array = uvs @ self.uv_transform[:, :2].T + self.uv_transform[:, 2]
            return moved.astype(np.float32)


class TextureSet:
    """A model's images, loaded once each or None after a warning. ``files`` has the model first."""

    def __init__(self, model: Path | str, budget: Budget) -> None:
        self._model, self._spool, self._texels = model, Spool(budget.times(1 / 4)), 0
        self._images: dict[object, Image | None] = {}
        self._numbers: dict[Texture, int] = {}
        self._lowest: dict[tuple[Image, int], int] = {}
        self.textures: list[Texture] = []
        self.files = [model] if isinstance(model, Path) else []

    def file_image(self, name: str, folder: Path | None = None) -> Image | None:
        """Load the image that the model names, looking in ``folder`` and then beside the model."""
        beside_model = Path(self._model).parent
        path = find_file(folder or beside_model, name) or find_file(beside_model, name)
        if path is None:
            return self.refuse(name, current_reach().absence)
        if path not in self._images:
            self.files.append(path)
        return self.image(path, name, lambda: path)

    def image(
        self, key: object, name: str, source: "Callable[[], Path | bytes | PIL.Image.Image]"
    ) -> Image | None:
        if key not in self._images:
            self._images[key] = None
            try:
                image = decoded(source(), self._spool)
            except BadImage as error:
                return self.refuse(name, str(error))
            if self._texels + image.width * image.height > _MOST_TEXELS_IN_ALL:
                return self.refuse(name, "is one too many: all together may take 8 GB")
            self._texels += image.width * image.height
            self._images[key] = image
        return self._images[key]

    def refuse(self, name: str, reason: str) -> Image | None:
        if (name, reason) not in self._images:
            self._images[name, reason] = None
            warn(f"{self._model}: the texture {name[:200]} {reason}; its faces stay plain.")
        return None

    def number(self, texture: Texture) -> int:
        """Return a texture's index in `textures`, or NO_TEXTURE if it would change nothing."""
        if texture.image is None and texture.cutout is None:
            return NO_TEXTURE
        if texture not in self._numbers:
            self._numbers[texture] = len(self.textures)
            self.textures.append(texture)
        return self._numbers[texture]

    def cutout(
        self, image: Image | None, threshold: float, channel: int = ALPHA, always: bool = False
    ) -> Cutout | None:
        """Return the cutout of texels whose channel (0 to 1) is below the threshold, if any are."""
        least = math.ceil(255 * min(max(threshold, 0), 256 / 255) - 1e-6)
        return (
            Cutout(image, channel, least)
            if always or self._lowest_in(image, channel) < least
            else None
        )

    def opacity_cutout(self, image: Image | None) -> Cutout | None:
        """Return the cutout of an opacity map, from its alpha or else from its shades of grey."""
        return self.cutout(image, 0.5, ALPHA if self._lowest_in(image, ALPHA) < 255 else RED)

    def _lowest_in(self, image: Image | None, channel: int) -> int:
        if image is None:
            return 255
        if (image, channel) not in self._lowest:
            self._lowest[image, channel] = min(int(s[..., channel].min()) for s in image.strips())
        return self._lowest[image, channel]


def apply_materials(
    materials: Sequence[Material], textures: Sequence[Texture], numbers: Array, uvs: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return (corner colours, texture ids, UVs) for triangles' materials and (n, 3, 2) UVs.

    An image replaces the material's colour, because exporters fill that in arbitrarily.
    """
    colors = np.array([material.color for material in materials], np.float32)[numbers]
    ids = np.array([material.texture for material in materials], np.int32)[numbers]
    ids[slice(None) if uvs is None else ~np.isfinite(uvs).all(axis=(1, 2))] = NO_TEXTURE
    colors[shows_image(textures, ids)] = 1
    for number, material in enumerate(materials):
        if uvs is not None and material.uv_transform is not None:
            uvs = np.where((numbers == number)[:, None, None], material.placed(uvs), uvs)
    return flat_colors(colors), ids, uvs


def shows_image(textures: Sequence[Texture], ids: Array) -> Array:
    """Return the mask of the texture ids whose texture has a colour image, not just a cutout."""
    has_image: Array = np.array([*(t.image is not None for t in textures), False])[ids]
    return has_image
