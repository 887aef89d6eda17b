"""Stream the voxels of an .svdag."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from taichi_svo.core.boxes import check_within
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import PAYLOAD, payload_channels
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import Grid
from taichi_svo.core.stream import Layout
from taichi_svo.dag import format as svdag
from taichi_svo.dag import walk
from taichi_svo.dag.expand import expand
from taichi_svo.formats import sidecar
from taichi_svo.formats.text import companion, require_size
from taichi_svo.storage.records import RandomAccess, RecordFile


class DagReader:
    def __init__(self, path: Path, budget: Budget) -> None:
        self.path, self._budget = path, budget
        header = svdag.Header.read(path)
        require_size(path, header.FORMAT.size + 4 * header.words, path)
        self.words = RecordFile(path, "<u4", header.words, header.FORMAT.size)
        self.node_count = header.nodes
        facts = sidecar.read(path, header.depth, header.nodes)
        self._stated_voxels = facts.voxels if facts else None
        levels = bool(facts and facts.levels)

        data_path = companion(path, svdag.DATA_SUFFIX)
        self.payloads: RecordFile | None = None
        if data_path.exists():
            data = svdag.DataHeader.read(data_path)
            if data.words != header.words or self._stated_voxels not in (None, data.voxels):
                raise InputError(f"{data_path}: belongs to another DAG. Delete it, or build again.")
            require_size(
                data_path, data.FORMAT.size + svdag.PAYLOAD.itemsize * data.voxels, data_path
            )
            self.payloads = RecordFile(data_path, svdag.PAYLOAD, data.voxels, data.FORMAT.size)
            self._stated_voxels, levels = data.voxels, data.levels
        elif facts and facts.payload:
            raise InputError(
                f"{data_path}: missing. Put it beside {path.name}, or delete "
                f"{sidecar.path_beside(path).name} to open the geometry alone."
            )
        grid = facts.grid(header.depth) if facts else Grid.filling(header.cube, header.depth)
        channels = () if self.payloads is None else PAYLOAD
        self.layout = Layout(grid, channels, levels)
        self.files: Sequence[Path] = [path, data_path, sidecar.path_beside(path)]

    @cached_property
    def voxel_count(self) -> int:
        return self.verify() if self._stated_voxels is None else self._stated_voxels

    @cached_property
    def level_spans(self) -> list[walk.LevelSpan]:
        with self._checking():
            return walk.level_spans(self.words.read, self.words.count, self.layout.depth)

    def verify(self) -> int:
        """Check every pointer and count, and return the number of voxels."""
        return self.cells_by_level[-1]

    @cached_property
    def cells_by_level(self) -> list[int]:
        """The nodes that an octree has on each level, from the root to the voxels."""
        with self._checking():
            cells = walk.count_cells(self.words.read, self.level_spans)
            nodes = sum(span.nodes for span in self.level_spans)
            if nodes != self.node_count:
                raise walk.DamagedError(f"it has {nodes} nodes, not the {self.node_count} stated")
            self._check_voxels(cells[-1])
        return cells

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        voxels = 0
        with self._checking():
            for chunk in self.geometry(self.layout.depth, max_voxels):
                first, voxels = voxels, voxels + chunk.voxel_count
                if self.payloads is not None:
                    self._check_voxels(max(voxels, self.payloads.count))
                    chunk.channels = payload_channels(self.payloads.read(first, voxels))
                yield chunk
            self._check_voxels(voxels)

    def geometry(self, depth: int, max_voxels: int) -> Iterator[Chunk]:
        """The chunks of the top ``depth`` levels, without payloads."""
        words = RandomAccess(self.words, self._budget.file_window)
        with self._checking():
            for chunk in expand(words.take, self.level_spans[:depth], max_voxels):
                yield check_within(self.path, chunk, self.layout.grid.coarsened(depth))

    def _check_voxels(self, voxels: int) -> None:
        if self._stated_voxels not in (None, voxels):
            raise walk.DamagedError(f"its companions state {self._stated_voxels} voxels, wrongly")

    @contextmanager
    def _checking(self) -> Iterator[None]:
        try:
            yield
        except walk.DamagedError as error:
            raise InputError(f"{self.path}: damaged: {error}. Build it again.") from None
