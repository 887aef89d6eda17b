"""Our sparse .npz of voxel coordinates. An archive of one dense array is read too."""

from collections.abc import Iterator
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, triples
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.channels import COLOR, NORMAL, PAYLOAD, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import integer_white
from taichi_svo.core.errors import InputError
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.formats import npz_archive as archive
from taichi_svo.formats.voxels.arrays import DenseVoxels, check_coords, payload_of
from taichi_svo.formats.voxels.sorting import Batches, SortedVoxels
from taichi_svo.formats.writer import VERSIONS, Destination, Writer, version_for

_FORMAT = "taichi-svo voxels"
_PAYLOAD_MEMBERS = {COLOR: "colors", NORMAL: "normals"}


def _member(channel: Channel) -> str:
    return _PAYLOAD_MEMBERS.get(channel, archive.VALUES + channel.name)


def read(path: Path, budget: Budget) -> VoxelSource:
    names = archive.member_names(path)
    if "format" not in names:
        grids = [array for array in archive.load_arrays(path, budget).values() if array.ndim == 3]
        if len(grids) != 1:
            raise InputError(f"{path}: must hold exactly one 3-D array, not {len(grids)}.")
        return DenseVoxels.of(path, grids[0], budget, [path])
    if names & {"distances", "band"}:
        raise InputError(f"{path}: is a distance field, for render or load_distance_field.")
    listed = ["coords", *(name for name in _PAYLOAD_MEMBERS.values() if name in names)]
    tag, grid = archive.read_tag(path, budget, _FORMAT, VERSIONS, listed)
    extras = archive.declared_channels(path, tag)
    layout = Layout(grid, (*PAYLOAD, *extras) if len(listed) > 1 else extras)
    listed += map(_member, extras)
    if missing := set(listed) - names:
        raise InputError(f"{path}: has no '{min(missing)}'. Save it again.")
    return SortedVoxels(layout, partial(_batches, path, listed, layout, budget), budget, [path])


def _batches(path: Path, names: list[str], layout: Layout, budget: Budget) -> Batches:
    def rows_of(name: str) -> Iterator[Array]:
        return archive.member_rows(path, name, budget.chunk_voxels(payload=True), budget)

    # Which integer stands for white shows only in all colours together.
    white = 1
    for colors in rows_of("colors") if "colors" in names else ():
        if colors.dtype.kind not in "iu":
            break
        white = max(white, integer_white(colors.dtype, colors[..., :3].max(initial=0)))
    for columns in zip_longest(*map(rows_of, names), fillvalue=np.empty((0, 3))):
        batch = dict(zip(names, columns, strict=True))
        coords = triples(path, "coords", batch["coords"])
        check_coords(path, coords, layout.grid)
        scaled = batch["colors"] / white if white > 1 else batch.get("colors")
        channels = dict(payload_of(path, len(coords), scaled, batch.get("normals")))
        for channel in layout.extra_channels:
            rows = channels[channel] = batch[_member(channel)]
            if (rows.dtype, rows.shape) != (channel.dtype, channel.shape_for(len(coords))):
                raise InputError(f"{path}: '{_member(channel)}' has the wrong type or shape.")
        yield coords, channels


class NpzWriter(Writer):
    holds = None

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        empty = {_member(channel): channel.filled(0) for channel in self.layout.channels}
        empty = {"coords": np.empty((0, 3), np.int32), **empty}
        self._file, self._columns = self.output.create(), archive.Columns(destination.budget, empty)

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return census.voxels * (12 + sum(channel.filled(1).nbytes for channel in layout.channels))

    def add(self, chunk: Chunk) -> None:
        self._columns.add("coords", chunk.coords())
        for channel, values in chunk.channels.items():
            self._columns.add(_member(channel), values)

    def finish(self) -> None:
        layout = self.layout
        tag = archive.tag_of(_FORMAT, version_for(layout), layout.grid, layout.extra_channels)
        self._columns.write(self._file, tag)
