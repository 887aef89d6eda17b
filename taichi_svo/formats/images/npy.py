"""Write NumPy's .npy, indexed [x, y, z]. `voxels.npy` reads it."""

from taichi_svo.formats.images.image import Image, ImageWriter
from taichi_svo.formats.voxels.npy import write_header
from taichi_svo.storage.publish import Output


class NpyWriter(ImageWriter):
    axes = (0, 1, 2)

    @staticmethod
    def write(output: Output, image: Image) -> None:
        write_header(
            file := output.create(), image.dtype.str if image.channel else "|b1", image.shape
        )
        image.write_cells(file)
