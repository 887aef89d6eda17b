"""Stream the voxels of an .svdag."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT, Cell, Chunk, Layout, cut_into_chunks, split_by_child
from taichi_svo.errors import InputError
from taichi_svo.formats.text import companion, require_size
from taichi_svo.formats.trees import sidecar, svdag
from taichi_svo.formats.trees import svdag_levels as walk
from taichi_svo.formats.trees.frontier import bricks_from_octants, child_keys, root_keys
from taichi_svo.storage.records import RandomAccess, RecordFile


class DagReader:
    def __init__(self, path: Path, budget: Budget) -> None:
        self.path, self._budget = path, budget
        header = self._header = svdag.Header.read(path)
        require_size(path, header.FORMAT.size + 4 * header.words, path)
        self.words = RecordFile(path, "<u4", header.words, header.FORMAT.size)
        self.node_count = header.nodes
        facts = sidecar.read(path, header.nodes)
        self._stated_voxels = facts.voxels if facts else None
        levels = bool(facts and facts.levels)

        data_path = companion(path, svdag.DATA_SUFFIX)
        self.payloads: RecordFile | None = None
        if data_path.exists():
            data = svdag.DataHeader.read(data_path)
            if data.words != header.words or self._stated_voxels not in (None, data.voxels):
                raise InputError(f"{data_path}: belongs to another DAG. Delete it, or build again.")
            require_size(data_path, data.FORMAT.size + svdag.PAYLOAD.itemsize * data.voxels, data_path)
            self.payloads = RecordFile(data_path, svdag.PAYLOAD, data.voxels, data.FORMAT.size)
            self._stated_voxels, levels = data.voxels, data.levels
        elif facts and facts.payload:
            raise InputError(
                f"{data_path}: missing. Put it beside {path.name}, or delete "
                f"{sidecar.path_beside(path).name} to open the geometry alone."
            )
        cube = facts.cube if facts else header.cube
        self.layout = Layout(header.depth, cube, self.payloads is not None, levels)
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
        with self._checking():
            voxels = walk.count_voxels(self.words.read, self.level_spans)
            nodes = sum(span.nodes for span in self.level_spans)
            if nodes != self.node_count:
                raise walk.DamagedError(f"it has {nodes} nodes, not the {self.node_count} stated")
            self._check_voxels(voxels)
        return voxels

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        words = RandomAccess(self.words, self._budget.file_window)
        top, voxels = Cell(self.layout.depth), 0
        with self._checking():
            if len(self.level_spans) > 1 or self.words.read(0, 1)[0]:
                root = np.zeros(1, np.uint32)
                for chunk in self._descend(words, top, top.height, root_keys(top), root, max_voxels):
                    first, voxels = voxels, voxels + chunk.voxel_count
                    if self.payloads is not None:
                        self._check_voxels(max(voxels, self.payloads.count))
                        chunk.payload = self.payloads.read(first, voxels)
                    yield chunk
            self._check_voxels(voxels)

    def _descend(
        self, words: RandomAccess, cell: Cell, height: int, keys: Array, nodes: Array, limit: int
    ) -> Iterator[Chunk]:
        """Expand the nodes of one height in a cell, splitting the cell when they get too many."""
        while True:
            if len(nodes) > limit // 16 and cell.height > max(height, BRICK_HEIGHT):
                for child, span in split_by_child(cell, keys, height):
                    yield from self._descend(words, child, height, keys[span], nodes[span], limit)
                return
            level = self.level_spans[self.layout.depth - height]
            if nodes.min() < level.start or nodes.max() >= level.stop:
                raise walk.DamagedError("a pointer is out of range")
            masks = words.take(nodes)
            sizes = np.bitwise_count(masks) * np.int64(height > 1)
            if masks.max() > 255 or not masks.all() or (nodes + sizes).max() >= level.stop:
                raise walk.DamagedError("a pointer leads to no node")
            if height == 1:
                bricks = bricks_from_octants(keys, svdag.SWAP_AXES.take(masks))
                yield from cut_into_chunks(cell, *bricks, limit)
                return
            places = walk.child_places(masks)
            slots = svdag.POINTER_SLOTS[masks[places >> 3], places & 7]
            keys, nodes = child_keys(keys, places), words.take(nodes[places >> 3] + slots)
            height -= 1

    def _check_voxels(self, voxels: int) -> None:
        if self._stated_voxels not in (None, voxels):
            raise walk.DamagedError(f"its companions state {self._stated_voxels} voxels, wrongly")

    @contextmanager
    def _checking(self) -> Iterator[None]:
        try:
            yield
        except walk.DamagedError as error:
            raise InputError(f"{self.path}: damaged: {error}. Build it again.") from None
