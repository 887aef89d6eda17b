"""What stands behind a `Volume`: its source, checked for being unchanged, and its indices."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError, OptionError
from taichi_svo.core.stream import TreeSource, VoxelSource, listed_chunks
from taichi_svo.formats.voxels.arrays import DenseVoxels
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.sources import at_depth
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spooled_tree import SpooledTree

if TYPE_CHECKING:
    from taichi_svo.distance.wide_leaves import BandLeaves
    from taichi_svo.query.batched import Queries
    from taichi_svo.query.index import TreeIndex


class OpenVolume:
    def __init__(self, source: VoxelSource, budget: Budget, arch: str) -> None:
        self.layout, self.budget, self.arch = source.layout, budget, arch
        self._unchecked = source
        self._lazy_files = () if isinstance(source, SpooledTree | DenseVoxels) else source.files
        self._stamps = _stamps(self._lazy_files)
        self._index: TreeIndex | None = None
        self._queries: Queries | None = None

    def __getstate__(self) -> dict[str, object]:
        """Return the state to pickle, without the indices, which belong to this process."""
        state = self.__dict__ | {"_index": None, "_queries": None}
        return {name: value for name, value in state.items() if name != "band_leaves"}

    @property
    def source(self) -> VoxelSource:
        if _stamps(self._lazy_files) != self._stamps:
            raise InputError(f"{self._lazy_files[0]}: changed since it was opened. Load it again.")
        return self._unchecked

    @property
    def counts(self) -> TreeSource:
        """A tree's source, for the counts that were read when it was opened."""
        return cast(TreeSource, self._unchecked)

    @cached_property
    def band_leaves(self) -> "BandLeaves":
        from taichi_svo.distance.wide_leaves import BandLeaves

        leaves = BandLeaves(self.layout, self.budget)
        for chunk in self.source.chunks(self.budget.chunk_voxels(payload=False)):
            leaves.add(chunk)
        leaves.finish()
        return leaves

    def depth_at(self, level: int | None) -> int:
        depth = self.layout.depth
        if level is not None and level not in range(1, depth + 1):
            raise OptionError(f"The level must be from 1 to {depth}, not {level!r}.")
        return depth if level is None else int(level)

    def at_level(self, level: int | None, channels: tuple[Channel, ...] = ()) -> VoxelSource:
        return at_depth(self.source, self.depth_at(level), channels)

    def chunks(self, level: int | None, channels: tuple[Channel, ...] = ()) -> Iterator[Chunk]:
        return listed_chunks(self.at_level(level, channels), self.budget.chunk_voxels(payload=True))

    def coords(self, level: int | None) -> Array:
        return self._joined(
            np.empty((0, 3), np.int32), level, map(Chunk.coords, self.chunks(level))
        )

    def values(self, channel: Channel, level: int | None = None) -> Array:
        """Return one channel for all cells of a level, or its fill if the tree lacks it."""
        chunks = (chunk.with_channels([channel]) for chunk in self.chunks(level, (channel,)))
        # A view would keep the chunk's other channels in memory.
        return self._joined(channel.filled(0), level, (c.channels[channel].copy() for c in chunks))

    def index_on(self, device: Device) -> "TreeIndex":
        from taichi_svo.query.index import TreeIndex

        source = self.source
        self._index = self._index or TreeIndex(source, self.budget, device)
        return self._index

    def whole_index(self, device: Device, appearances: bool) -> "TreeIndex":
        """Return the result of `index_on`, or refuse if its levels do not all fit in memory."""
        index = self.index_on(device)
        self.budget.require("Querying this tree", index.size(self.layout.depth, appearances))
        return index

    @contextmanager
    def querying(self) -> Iterator["Queries"]:
        from taichi_svo.query.batched import Queries
        from taichi_svo.query.index import KERNEL_MODULES

        with device_for(self.arch, KERNEL_MODULES) as device:
            index = self.whole_index(device, appearances=False)
            if self._queries is None or self._queries.device is not device:  # after ti.reset()
                self._queries = Queries(index, device)
            yield self._queries

    def _joined(self, empty: Array, level: int | None, pieces: Iterable[Array]) -> Array:
        row, cells = empty.itemsize * math.prod(empty.shape[1:]), self.counts.voxel_count
        if row * cells > self.budget.total and self.depth_at(level) < self.layout.depth:
            cells = sum(chunk.voxel_count for chunk in self.at_level(level).chunks(1 << 16))
        self.budget.require("This array", row * cells)
        return np.concatenate([empty, *pieces])


def _stamps(files: Iterable[Path]) -> list[tuple[int, int, int] | None]:
    stats = (file.stat() if file.exists() else None for file in files)
    return [stat and (stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in stats]
