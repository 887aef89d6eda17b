"""Write a field as a level set or a plain grid, and voxels as a fog volume with their colours."""

import struct
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs
from taichi_svo.core.census import Census
from taichi_svo.core.channels import COLOR, DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import srgb_to_linear
from taichi_svo.core.errors import warn
from taichi_svo.core.leaves import BranchSink, Leaves
from taichi_svo.core.stream import Layout
from taichi_svo.formats.vdb import kernels
from taichi_svo.formats.vdb.leaves import IN_LEAF, IN_LOWER, encode_dense, encode_field
from taichi_svo.formats.vdb.tree import VdbTree
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.runtime.host import saved_host_device
from taichi_svo.storage.spool import Spool

_MAGIC, _FILE_VERSION, _LIBRARY_VERSION = 0x56444220, 224, (10, 0)
_IDENTIFIER = b"00000000-0000-0000-0000-000000000000"  # Zeros keep builds reproducible.
_ZIPPED, _ACTIVE_VALUES_ONLY = 1, 2  # a grid's flags of compression
_SMALLEST_VOXEL = 3e-15 ** (1 / 3)  # OpenVDB takes a smaller one's transform for singular.
_ONE = np.ones(1, np.float32)


class VdbWriter(Writer, BranchSink):
    holds, runs_beside, takes_solid_spans = (COLOR, DISTANCE), True, True

    def __init__(self, destination: Destination) -> None:
        Writer.__init__(self, destination)
        BranchSink.__init__(self)
        self.layout.grid.require_cubes(self.output.path)
        band, spool = self.layout.band, Spool(destination.budget)
        if (size := self.layout.grid.voxel_size) < _SMALLEST_VOXEL:
            warn(
                f"{self.output.path}: OpenVDB refuses voxels under {_SMALLEST_VOXEL:.3g}, and "
                f"these are {size:.3g}. Scale the model up, say to mm, or use a coarser grid."
            )
        self._main = VdbTree(_ONE * np.float32(band.width * size if band else 0), spool, bool(band))
        self._colors = VdbTree(np.zeros(3, np.float32), spool)
        self._cpu = saved_host_device([kernels.__name__]) if band else None

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        """Values may shrink to nearly nothing, and masks do not."""
        return kernels.HEAD_BYTES * census.leaves * (1 + layout.payload)

    def finish(self) -> None:
        super().finish()
        band, grids = self.layout.band, [("density", "float", "fog volume", self._main)]
        if band:
            name, kind = ("surface", "level set") if band.is_signed else ("distance", "unknown")
            grids = [(name, "float", kind, self._main)]
        grids += [("Cd", "vec3s", "unknown", self._colors)] * self.layout.payload
        file = self.output.create()
        file.write(
            struct.pack("<q3I?", _MAGIC, _FILE_VERSION, *_LIBRARY_VERSION, True) + _IDENTIFIER
        )
        file.write(_metadata({"creator": "taichi-svo"}) + struct.pack("<i", len(grids)))
        for grid in grids:
            self._write_grid(file, *grid)

    def _add_branch(self, branch: Chunk) -> None:
        leaves = Leaves.of(branch)
        ones = np.ones((len(leaves.solid_keys), 1), np.float32)
        if self.layout.band:
            encoded = encode_field(leaves, branch.channels[DISTANCE], self._cpu)
            self._main.add_branch(branch.cell, _tiles(leaves, ones), encoded)
            return
        active = leaves.flags().take(IN_LEAF, axis=1)
        grids = [(self._main, np.broadcast_to(_ONE, (*active.shape, 1)), ones)]
        if self.layout.payload:
            colors = leaves.dense(srgb_to_linear(branch.channels[COLOR]), 0).take(IN_LEAF, axis=1)
            grids.append((self._colors, colors, srgb_to_linear(branch.span_values[COLOR])))
        full = np.flatnonzero(active.all(axis=1))
        for tree, values, span_values in grids:
            tiles, even = _tiles(leaves, span_values), full
            if tree is self._colors:
                even = full[(values[full] == values[full, :1]).all(axis=(1, 2))]
            tiles[leaves.keys[even] % len(tiles)] = values[even, 0]
            rest = np.delete(np.arange(len(active)), even)
            encoded = encode_dense(leaves.keys[rest], values[rest], active[rest], None)
            tree.add_branch(branch.cell, tiles, encoded)

    def _write_grid(
        self, file: BinaryIO, name: str, element: str, kind: str, tree: VdbTree
    ) -> None:
        grid = self.layout.grid
        file.write(b"".join(map(_text, (name, f"Tree_{element}_5_4_3", ""))))
        # The offsets of the grid, its voxels and its end are filled in last.
        places = [file.seek(3 * 8, 1)]
        low, high = tree.active_box if tree.active_count else ([2**31 - 1] * 3, [-(2**31)] * 3)
        facts: dict[str, object] = {"class": kind, "name": name}
        facts["file_bbox_min"], facts["file_bbox_max"] = low, high
        facts["file_voxel_count"] = min(tree.active_count, 2**63 - 1)
        facts["file_compression"] = "zip + active values"
        file.write(struct.pack("<I", _ZIPPED | _ACTIVE_VALUES_ONLY) + _metadata(facts))
        # An index stands for its voxel's centre. After the scale come four values derived from it.
        size = grid.voxel_size
        scales = np.repeat([size, size, 1 / size, 1 / size**2, 0.5 / size], 3)
        file.write(
            _text("UniformScaleTranslateMap")
            + np.append(grid.to_world(np.full(3, 0.5)), scales).tobytes()
        )
        for write in (tree.write_nodes, tree.write_voxels):
            write(file)
            places.append(file.tell())
        file.seek(places[0] - 3 * 8)
        file.write(struct.pack("<3q", *places))
        file.seek(places[-1])


def _tiles(leaves: Leaves, span_values: Array) -> Array:
    """Return a row for each leaf cell of a branch: the value of its solid span, or NaN."""
    tiles = np.full((len(IN_LOWER), span_values.shape[1]), np.nan, np.float32)
    sizes = np.minimum(1 << (3 * leaves.solid_heights.astype(np.int64)), len(tiles))
    places = (leaves.solid_keys % len(tiles)).repeat(sizes) + ranks_in_runs(sizes)
    tiles[places] = span_values.repeat(sizes, axis=0)
    return tiles


def _sized(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


def _text(text: str) -> bytes:
    return _sized(text.encode())


def _metadata(facts: Mapping[str, object]) -> bytes:
    entries = [_text(name) + _typed(value) for name, value in facts.items()]
    return struct.pack("<I", len(entries)) + b"".join(entries)


def _typed(value: object) -> bytes:
    """Encode a string, an integer or a triple of them."""
    if isinstance(value, str):
        return _text("string") + _text(value)
    kind, dtype = ("int64", "<i8") if isinstance(value, int) else ("vec3i", "<i4")
    return _text(kind) + _sized(np.array(value, dtype).tobytes())
