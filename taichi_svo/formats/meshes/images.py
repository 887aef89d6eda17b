"""Decode texture images with Pillow."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.errors import InputError, SvoError
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.stored_image import StoredImage

if TYPE_CHECKING:
    import PIL.Image

MOST_TEXELS = 16384 * 16384  # in one image
_STRIP_TEXELS = 1 << 20
_UNSUPPORTED = {b"\xabKTX": "KTX", b"sB\x13\0": "Basis", b"v/1\x01": "OpenEXR", b"#?RA": "Radiance"}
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
    if not 0 < width * height <= MOST_TEXELS:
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
        usual, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, MOST_TEXELS
        try:
            yield
        except PIL.Image.DecompressionBombError:
            raise BadImage("is too large: at most 16384 x 16384 texels are read") from None
        finally:
            PIL.Image.MAX_IMAGE_PIXELS = usual
