"""Write a field as a level set or a plain grid, and voxels as a fog volume with their colours."""

import struct
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import ranks_in_runs
from taichi_svo.core.census import Census
from taichi_svo.core.channels import COLOR, DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import srgb_to_linear
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT, BranchSink, Leaves
from taichi_svo.core.stream import Layout
from taichi_svo.formats.vdb import kernels
from taichi_svo.formats.vdb.tree import IN_LEAF, VdbTree, encode_dense, encode_field
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.runtime.host import saved_host_device
from taichi_svo.storage.spool import Spool

_MAGIC, _FILE_VERSION, _LIBRARY_VERSION = 0x56444220, 224, (10, 0)
_IDENTIFIER = b"00000000-0000-0000-0000-000000000000"  # Zeros keep builds reproducible.
_ACTIVE_VALUES_ONLY = 2  # the grid's flag of compression
_ZERO, _ONE = np.zeros(1, np.float32), np.ones(1, np.float32)


class VdbWriter(Writer, BranchSink):
    holds, runs_beside = (COLOR, DISTANCE), True

    def __init__(self, destination: Destination) -> None:
        Writer.__init__(self, destination)
        BranchSink.__init__(self)
        self.layout.grid.require_cubes(self.output.path)
        band, spool = self.layout.band, Spool(destination.budget)
        self.takes_solid_spans = not self.layout.payload
        if band:
            self._main = VdbTree(_ONE * np.float32(band.width * self.layout.grid.voxel_size), spool)
            self._cpu = saved_host_device([kernels.__name__])
        else:
            self._main = VdbTree(_ZERO, spool, solid=_ONE)
        self._colors = VdbTree(_ZERO.repeat(3), spool, solid=_ONE.repeat(3))

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        leaves = kernels.HEAD_BYTES * census.leaves + 4 * census.surface
        return leaves + 12 * census.voxels * layout.payload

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
        leaves, count = Leaves.of(branch), 8 ** (BRANCH_HEIGHT - LEAF_HEIGHT)
        sizes = 1 << (3 * leaves.solid_heights.astype(np.int64))
        if sizes.max(initial=0) >= count:
            self._main.add_solid(branch.cell)
            return
        is_solid = np.zeros(count, bool)
        is_solid[(leaves.solid_keys % count).repeat(sizes) + ranks_in_runs(sizes)] = True
        if self.layout.band:
            encoded = encode_field(leaves, branch.channels[DISTANCE], self._cpu)
            self._main.add_branch(branch.cell, is_solid, encoded)
            return
        active = leaves.flags().take(IN_LEAF, axis=1)
        if self.layout.payload:
            colors = leaves.dense(srgb_to_linear(branch.channels[COLOR]), 0).take(IN_LEAF, axis=1)
            encoded = encode_dense(leaves.keys, colors, active, None)
            self._colors.add_branch(branch.cell, is_solid, encoded)
        is_full = active.all(axis=1)
        is_solid[leaves.keys[is_full] % count] = True
        if is_solid.all():
            self._main.add_solid(branch.cell)
            return
        keys, active = leaves.keys[~is_full], active[~is_full]
        encoded = encode_dense(keys, np.broadcast_to(_ONE, active.shape), active, None)
        self._main.add_branch(branch.cell, is_solid, encoded)

    def _write_grid(
        self, file: BinaryIO, name: str, element: str, kind: str, tree: VdbTree
    ) -> None:
        grid = self.layout.grid
        file.write(b"".join(map(_text, (name, f"Tree_{element}_5_4_3", ""))))
        # The offsets of the grid, its voxels and its end are filled in last.
        places = [file.seek(3 * 8, 1)]
        facts = {
            "class": kind,
            "name": name,
            "file_bbox_min": (0, 0, 0),
            "file_bbox_max": grid.last_voxel,
        }
        file.write(struct.pack("<I", _ACTIVE_VALUES_ONLY) + _metadata(facts))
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


def _sized(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


def _text(text: str) -> bytes:
    return _sized(text.encode())


def _metadata(facts: Mapping[str, object]) -> bytes:
    """Encode metadata whose values are strings or triples of integers."""
    entries = [
        _text(name)
        + (
            _text("string") + _text(value)
            if isinstance(value, str)
            else _text("vec3i") + _sized(np.array(value, "<i4").tobytes())
        )
        for name, value in facts.items()
    ]
    return struct.pack("<I", len(entries)) + b"".join(entries)
