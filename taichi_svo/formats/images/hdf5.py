"""Write HDF5 as gprMax reads it: -1 is empty, and parts count from 0."""

import numpy as np

from taichi_svo.core.errors import OutputError
from taichi_svo.formats.images.image import NAMES_KEY, Image, PagedWriter, library
from taichi_svo.storage.publish import Output

_MOST_PARTS, _CHUNK_CELLS = 1 << 15, 1 << 18


class Hdf5Writer(PagedWriter):
    axes, module = (0, 1, 2), "h5py"

    @staticmethod
    def write(output: Output, image: Image) -> None:
        h5py, (_, rows, columns) = library("h5py", output.path), image.shape
        are_floats, chunks = (
            image.dtype.kind == "f",
            (1, min(rows, _CHUNK_CELLS // columns + 1), columns),
        )
        with h5py.File(output.create(), "w") as file:
            file.attrs["dx_dy_dz"], file.attrs["origin"] = image.grid.spacing, image.grid.origin
            storage = {
                "chunks": chunks,
                "compression": "gzip",
                "compression_opts": 1,
                "track_times": False,
            }
            data = file.create_dataset(
                "data", image.shape, "<f4" if are_floats else "<i2", **storage
            )
            for x, layer in enumerate(image.layers()):
                if not are_floats and layer.max() > _MOST_PARTS:
                    raise OutputError(f"{output.path}: holds {_MOST_PARTS:,} labels at most.")
                data[x] = layer if are_floats else layer.astype(np.int16) - np.int16(1)
            if image.names:
                texts = [name.replace("\0", " ").encode(errors="replace") for name in image.names]
                file.create_dataset(
                    NAMES_KEY, data=texts, dtype=h5py.string_dtype(), track_times=False
                )
