"""A binary PLY of the voxels' centres, in world coordinates."""

import numpy as np

from taichi_svo.core.census import Census
from taichi_svo.core.channels import COLOR, NORMAL
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import color_bytes
from taichi_svo.core.stream import Layout
from taichi_svo.formats.mesh_files import needs_doubles
from taichi_svo.formats.writer import Destination, Writer

_PLY_TYPES = {"<f4": "float", "<f8": "double", "u1": "uchar"}


class PointWriter(Writer):
    holds = (COLOR, NORMAL)

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._file, self._grid, self._count = self.output.create(), self.layout.grid, 0
        self._groups = [("x y z", "<f8" if needs_doubles(self._grid) else "<f4")]
        if self.layout.payload:
            self._groups += [("nx ny nz", "<f4"), ("red green blue", "u1")]
        self._write_header()

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return census.voxels * (27 if layout.payload else 12)

    def add(self, chunk: Chunk) -> None:
        points = np.empty(chunk.voxel_count, [(names, kind, 3) for names, kind in self._groups])
        points["x y z"] = self._grid.to_world(chunk.coords() + 0.5)
        if self.layout.payload:
            points["nx ny nz"] = chunk.channels[NORMAL]
            points["red green blue"] = color_bytes(chunk.channels[COLOR])
        self._file.write(points.tobytes())
        self._count += len(points)

    def finish(self) -> None:
        self._file.seek(0)
        self._write_header()

    def _write_header(self) -> None:
        # The comment pads the header to one length, whatever the count turns out to be.
        sizes = " ".join(map(repr, self._grid.spacing[: 1 if self._grid.is_cubic else 3]))
        lines = ["ply", "format binary_little_endian 1.0"]
        lines.append(f"comment voxel size {sizes}" + " " * (20 - len(str(self._count))))
        lines.append(f"element vertex {self._count}")
        for names, kind in self._groups:
            lines += [f"property {_PLY_TYPES[kind]} {name}" for name in names.split()]
        self._file.write("\n".join([*lines, "end_header\n"]).encode())
