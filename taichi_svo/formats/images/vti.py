"""Write VTK's image data, with a cell for each voxel."""

import math
import struct
from collections.abc import Iterable

import numpy as np

from taichi_svo.formats.images.image import NAMES_KEY, Image, ImageWriter
from taichi_svo.storage.publish import Output

_TYPES = {"uint8": "UInt8", "uint16": "UInt16", "float32": "Float32"}


class VtiWriter(ImageWriter):
    @staticmethod
    def write(output: Output, image: Image) -> None:
        grid, name = image.grid, image.channel.name if image.channel else "mask"
        extent = " ".join(f"0 {cells}" for cells in image.shape)
        directions = np.transpose(grid.steps) / grid.spacing
        # VTK stores text as the numbers of its bytes, with a zero after each string.
        texts = b"".join(n.replace("\0", " ").encode(errors="replace") + b"\0" for n in image.names)
        codes = _numbers(np.frombuffer(texts, np.int8).tolist())
        names = [
            f'<FieldData><Array type="String" Name="{NAMES_KEY}" format="ascii"',
            f' NumberOfTuples="{len(image.names)}">{codes}</Array></FieldData>',
        ]
        lines = [
            '<?xml version="1.0"?>',
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian"',
            f' header_type="UInt64"><ImageData WholeExtent="{extent}"',
            f' Origin="{_numbers(grid.origin)}" Spacing="{_numbers(grid.spacing)}"',
            f' Direction="{_numbers(directions.ravel().tolist())}">',
            *names * bool(image.names),
            f'<Piece Extent="{extent}"><CellData Scalars="{name}"><DataArray Name="{name}"',
            f' type="{_TYPES[image.dtype.name]}" format="appended" offset="0"/>',
            '</CellData></Piece></ImageData><AppendedData encoding="raw">_',
        ]
        size, file = math.prod(image.shape) * image.dtype.itemsize, output.create()
        image.write_cells(file, "\n".join(lines).encode() + struct.pack("<Q", size))
        file.write(b"\n</AppendedData></VTKFile>\n")


def _numbers(values: Iterable[float]) -> str:
    return " ".join(map(repr, values))
