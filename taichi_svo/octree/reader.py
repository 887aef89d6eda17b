"""Stream, and thereby check, the voxels of an .octree.

In post-order a node's descendants are one run of records that ends with its children. A run that
is small enough is read whole and expanded level by level; a larger one is split among the children.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs, spans
from taichi_svo.core.boxes import check_within
from taichi_svo.core.bricks import bricks_from_octants, child_keys
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import PAYLOAD, payload_channels
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import BRICK_HEIGHT, Cell, Cube, Grid
from taichi_svo.core.stream import Layout
from taichi_svo.formats import sidecar
from taichi_svo.formats.channel_file import ChannelReader
from taichi_svo.formats.finding import companion, require_size
from taichi_svo.octree import format as octree
from taichi_svo.storage.records import RandomAccess, RecordFile


class OctreeReader:
    def __init__(self, path: Path, budget: Budget) -> None:
        self.path, self._budget = path, budget
        header = octree.Header.read(path)
        self._nodes = RecordFile(companion(path, octree.NODES_SUFFIX), octree.NODE, header.nodes)
        self._data = RecordFile(companion(path, octree.DATA_SUFFIX), octree.DATA, header.data)
        require_size(self._nodes.path, header.nodes * octree.NODE.itemsize, path)
        require_size(self._data.path, header.data * octree.DATA.itemsize, path)
        self.node_count, self.data_count = header.nodes, header.data
        self._root = self._nodes.read(header.nodes - 1, header.nodes)
        self._facts = sidecar.read(path, header.depth, header.nodes)
        grid = self._facts.grid if self._facts else Grid.filling(Cube(), header.depth)
        # The records outrank the sidecar, under which another program may have rebuilt the tree.
        payload, levels = self._has_payload(), bool(self._root["data"][0])
        if self._facts and self.node_count == 1:
            payload, levels = self._facts.payload, self._facts.levels
        fingerprint = self._facts.channels_crc32 if self._facts else None
        self._extras = ChannelReader(path, fingerprint, budget)
        self.layout = Layout(grid, PAYLOAD * payload + self._extras.channels, levels)
        companions = self._nodes.path, self._data.path, sidecar.path_beside(path), self._extras.path
        self.files: Sequence[Path] = [path, *companions]

    @cached_property
    def voxel_count(self) -> int:
        return self._facts.voxels if self._facts else self._counted(with_values=False)

    def verify(self) -> list[str]:
        """Decode all that a reader would, and return what has no checksum to be compared with.

        The nodes need none, since a change to one breaks their order or their counts.
        """
        self.voxel_count = self._counted(with_values=True)
        return ["payload"] if self.layout.payload else []

    def _counted(self, with_values: bool) -> int:
        limit = self._budget.chunk_voxels(payload=True)
        chunks = self.chunks(limit) if with_values else self._chunks(limit, with_payload=False)
        return sum(chunk.voxel_count for chunk in chunks)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        return self._extras.attached(self._chunks(max_voxels, self.layout.payload), max_voxels)

    def _has_payload(self) -> bool:
        """Return whether the leaves have data of their own, not just the shared white record."""
        if self.data_count < 2:
            return False
        shared = octree.leading_records(payload=False)[octree.SHARED_RECORD]
        if self._data.read(1, 2)[0] != shared:
            return True
        leading = self._nodes.read(0, min(self.node_count, 64))
        return bool((leading["data"][leading["offsets"] == -1] > octree.SHARED_RECORD).any())

    def _chunks(self, limit: int, with_payload: bool) -> Iterator[Chunk]:
        voxels = 0
        if self.node_count > 1 or self._root["offsets"][0] != -1:
            top = Cell(self.layout.depth)
            for cell, node, start, stop in self._runs(
                top, self._root, 0, self.node_count - 1, limit
            ):
                keys, masks, data = self._expand(cell, node, start, stop)
                voxels += len(data)
                channels = payload_channels(self._payloads(data)) if with_payload else {}
                chunk = Chunk(cell, keys, masks, len(data), channels)
                yield from check_within(self.path, chunk, self.layout.grid).split(limit)
        if self._facts and self._facts.voxels != voxels:
            raise self._damaged(f"it has {voxels} voxels, not the {self._facts.voxels} stated")

    def _runs(
        self, cell: Cell, node: Array, start: int, stop: int, limit: int
    ) -> Iterator[tuple[Cell, Array, int, int]]:
        """Yield subtrees of bounded size, each with the run of records of its descendants."""
        if stop - start <= limit // 2 or cell.height <= BRICK_HEIGHT:
            yield cell, node, start, stop
            return
        masks = self._child_masks(node, start, stop)
        base = int(node["base"][0])
        children = self._nodes.read(base, base + int(masks[0]).bit_count())
        sizes = np.bitwise_count(self._child_masks(children, start, base))
        edges = [start, *(children["base"] + sizes).tolist()]
        if edges != sorted(edges) or edges[-1] != base or base + len(children) != stop:
            raise self._damaged("its nodes are not in post-order, or n_nodes is wrong")
        for rank, octant in enumerate(_places(masks).tolist()):
            child, record = cell.descendant(1, octant), children[rank : rank + 1]
            yield from self._runs(child, record, edges[rank], edges[rank + 1], limit)

    def _expand(
        self, cell: Cell, nodes: Array, start: int, stop: int
    ) -> tuple[Array, Array, Array]:
        """Return the brick keys, the brick masks and each voxel's data index under one node."""
        if cell.height <= BRICK_HEIGHT and stop - start > 8 + 64:
            raise self._damaged("it holds nodes that no pointer reaches, or n_nodes is wrong")
        records = self._nodes.read(start, stop)
        reached, count = np.zeros(len(records), bool), 0
        keys = np.array([cell.key], np.int64)
        for height in range(cell.height, 0, -1):
            masks = self._child_masks(nodes, start, stop)
            sizes = np.bitwise_count(masks)
            count += int(sizes.sum(dtype=np.int64))
            if count > len(records):
                raise self._damaged("its pointers share nodes or form a cycle")
            children = np.repeat(nodes["base"] - start, sizes) + ranks_in_runs(sizes)
            reached[children] = True
            nodes = records.take(children)
            if height > 1:
                keys = child_keys(keys, _places(masks))
        if (nodes["offsets"] != -1).any():
            raise self._damaged("it is deeper than gridlength allows, or has a cycle")
        if not reached.all():
            raise self._damaged("it holds nodes that no pointer reaches, or n_nodes is wrong")
        self._check_data(nodes)
        return (*bricks_from_octants(keys, masks), nodes["data"])

    def _child_masks(self, nodes: Array, start: int, stop: int) -> Array:
        """Check and return the masks of inner nodes, whose children must lie in the given run."""
        offsets = np.ascontiguousarray(nodes["offsets"])
        masks = np.packbits(offsets.view(np.int8) >= 0, bitorder="little")
        if (octree.CHILD_OFFSETS.take(masks) != offsets).any():
            raise self._damaged("a node's child offsets are not ranks")
        if not masks.all():
            raise self._damaged("a leaf stands above the last level")
        base = nodes["base"]
        if base.min() < start or (base > stop - np.bitwise_count(masks).astype(np.int64)).any():
            raise self._damaged("a pointer is out of range or forms a cycle")
        self._check_data(nodes)
        return masks

    def _check_data(self, nodes: Array) -> None:
        if nodes["data"].min() < 0 or nodes["data"].max() >= self.data_count:
            raise self._damaged("a data pointer is out of range")

    def _payloads(self, indices: Array) -> Array:
        payloads = np.empty((len(indices), 6), np.float32)
        for span in spans(len(indices), 1 << 16):
            part = indices[span]
            low, high = int(part.min()), int(part.max()) + 1
            if high - low <= 32 * len(part):
                payloads[span] = self._data.read(low, high)["payload"][part - low]
            else:
                scattered = RandomAccess(self._data, self._budget.file_window)
                payloads[span] = scattered.take(part)["payload"]
        return payloads

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self._nodes.path}: damaged: {cause}. Build it again.")


def _places(masks: Array) -> Array:
    return np.flatnonzero(np.unpackbits(masks, bitorder="little"))
