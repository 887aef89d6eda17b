"""Write a PNG for each z. Its top row is the greatest y."""

from pathlib import Path

import numpy as np

from taichi_svo.core.channels import FRACTION, LABEL
from taichi_svo.core.colors import color_bytes, label_colors
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import Grid
from taichi_svo.formats.images.image import Image, PagedWriter
from taichi_svo.storage.publish import SLICE, Output


class SliceWriter(PagedWriter):
    @classmethod
    def check(cls, path: Path, grid: Grid) -> None:
        if path.name.count(SLICE) != 1:
            raise OptionError(
                f"{path}: slices need {SLICE} in their name, as in 'slices/{SLICE}.png'. "
                "For one picture, use render."
            )

    @staticmethod
    def write(output: Output, image: Image) -> None:
        from PIL.Image import fromarray

        palette = color_bytes(label_colors(np.arange(256))) * (np.arange(256) > 0)[:, None]
        digits, has_palette = max(4, len(str(image.shape[2] - 1))), 0 < len(image.names) < 256
        for z, layer in enumerate(image.layers()):
            if image.channel != LABEL:
                layer = color_bytes(layer) if image.channel == FRACTION else 255 * layer
            picture = fromarray(layer[::-1].astype(np.uint8 if has_palette else layer.dtype))
            if has_palette:
                picture.putpalette(palette.astype(np.uint8).tobytes())
            with output.create_slice(f"{z:0{digits}}") as file:
                picture.save(file, "PNG", compress_level=3)
