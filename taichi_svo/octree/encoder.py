"""Turn one chunk into finished records, on the device."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.arrays import Array, halves
from taichi_svo.backend.device import Device, DeviceArray, DeviceChunk, Scratch
from taichi_svo.chunks import BRICK_HEIGHT, Chunk, Layout
from taichi_svo.formats.trees.octree import CHILD_OFFSETS, SHARED_RECORD


@dataclass
class Numbering:
    """A chunk's nodes in post-order (see `kernels.octree`), and the records that they take."""

    chunk: DeviceChunk
    firsts: DeviceArray
    nodes: int
    links: DeviceArray
    sizes: DeviceArray
    node_records: int  # with the root's, which comes last
    data_records: int


class ChunkEncoder:
    def __init__(self, device: Device, layout: Layout) -> None:
        self._device, self.layout = device, layout
        self._scratch, self._kernels = Scratch(device), device.kernels("octree")
        self._offset_table = device.upload(CHILD_OFFSETS)

    def number(self, source: Chunk) -> Numbering:
        scratch, layout = self._scratch, self.layout
        chunk = DeviceChunk.of(source, scratch)
        bricks = chunk.brick_count
        firsts = scratch.get("firsts", bricks + 1)
        self._kernels.count_closed(chunk.keys, bricks, _levels_above_bricks(chunk), firsts)
        _, nodes = scratch.scan(firsts, bricks)
        links = scratch.get("links", self._kernels.LINK_WIDTH * (nodes + 1))
        sizes = scratch.get("sizes", 3 * (nodes + 1) + 1)
        self._kernels.link_nodes(
            chunk.keys, chunk.masks, bricks, firsts, nodes, layout.levels, links, sizes
        )
        lanes = 3 if layout.payload else 1
        below_root, total = scratch.scan(sizes, lanes * (nodes + 1), probe=nodes)
        data_records = total - below_root - chunk.voxel_count if layout.payload else 0
        return Numbering(chunk, firsts, nodes, links, sizes, below_root + 1, data_records)

    def emit_nodes(self, plan: Numbering, node_base: int, data_base: int, records: Array) -> None:
        """Fill the bytes of ``records``, given how many records precede them in each file."""
        chunk, layout = plan.chunk, self.layout
        # The kernel writes every word and reads none, so even a GPU can take the host's array.
        target = records.view(np.int64)
        tables = plan.firsts, plan.nodes, plan.links, plan.sizes, self._offset_table
        bases = halves(node_base), halves(data_base if layout.payload else SHARED_RECORD)
        self._kernels.emit_nodes(
            chunk.masks, chunk.brick_count, *tables, *bases, layout.payload, layout.levels, target
        )

    def emit_data(self, plan: Numbering, records: Array) -> None:
        payload = self._device.kernels("payload")
        chunk, levels = plan.chunk, self.layout.levels
        words = records.view(np.int32)
        target = self._scratch.stand_in("data records", words)
        numbers = chunk.brick_count, plan.firsts, plan.nodes
        payload.emit_brick_payloads(
            chunk.keys, chunk.masks, *numbers, plan.sizes, chunk.payload, levels, target
        )
        for level in range(1, 1 + _levels_above_bricks(chunk) * levels):
            payload.emit_level_payloads(level, *numbers, plan.links, plan.sizes, target)
        self._device.copy(target, words, len(words))


def _levels_above_bricks(chunk: Chunk) -> int:
    return max(0, chunk.cell.height - BRICK_HEIGHT)
