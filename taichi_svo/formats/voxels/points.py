"""A binary PLY of the voxels' centres, in world coordinates."""

import numpy as np

from taichi_svo.budget import Budget
from taichi_svo.chunks import Chunk, Layout, Sink
from taichi_svo.formats.voxels.palette import color_bytes
from taichi_svo.storage.publish import Output

_PLY_TYPES = {"<f4": "float", "<f8": "double", "u1": "uchar"}


class Writer(Sink):
    def __init__(self, output: Output, layout: Layout, budget: Budget) -> None:
        self._file, self._layout, self._count = output.create(), layout, 0
        reach = np.abs(layout.cube.origin).max() + layout.cube.side
        precise = reach * 2.0**-24 > layout.voxel_size / 1000
        self._groups = [("x y z", "<f8" if precise else "<f4")]
        if layout.payload:
            self._groups += [("nx ny nz", "<f4"), ("red green blue", "u1")]
        self._write_header()

    def add(self, chunk: Chunk) -> None:
        points = np.empty(chunk.voxel_count, [(names, kind, 3) for names, kind in self._groups])
        points["x y z"] = self._layout.to_world(chunk.coords() + 0.5)
        if chunk.payload is not None:
            points["nx ny nz"] = chunk.payload[:, 3:]
            points["red green blue"] = color_bytes(chunk.payload)
        self._file.write(points.tobytes())
        self._count += len(points)

    def finish(self) -> None:
        self._file.seek(0)
        self._write_header()

    def _write_header(self) -> None:
        # The comment pads the header to one length, whatever the count turns out to be.
        lines = ["ply", "format binary_little_endian 1.0"]
        lines.append(
            f"comment voxel size {self._layout.voxel_size!r}" + " " * (20 - len(str(self._count)))
        )
        lines.append(f"element vertex {self._count}")
        for names, kind in self._groups:
            lines += [f"property {_PLY_TYPES[kind]} {name}" for name in names.split()]
        self._file.write("\n".join([*lines, "end_header\n"]).encode())


def least_size(layout: Layout, voxels: int) -> int:
    return voxels * (27 if layout.payload else 12)
