"""Turn one chunk into finished records, on the device."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array, halves
from taichi_svo.core.channels import COLOR, NORMAL
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.core.stream import Layout
from taichi_svo.octree.assembler import Position
from taichi_svo.octree.format import CHILD_OFFSETS, SHARED_RECORD
from taichi_svo.octree.kernels import nodes as node_kernels
from taichi_svo.octree.kernels import payload as payload_kernels
from taichi_svo.octree.kernels.numbering import (
    LINK_WIDTH,
    MAX_RECORDS,
    SECTIONS,
    Links,
    Numbering,
    Sizes,
)
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.device_chunk import DeviceChunk
from taichi_svo.runtime.scratch import Scratch


@dataclass
class NumberedChunk:
    """A chunk with its numbering, and the count of the records that it takes."""

    chunk: DeviceChunk
    numbering: Numbering
    node_records: int  # with the root's, which comes last
    data_records: int


def kernel_modules(layout: Layout) -> list[str]:
    modules = [node_kernels, payload_kernels] if layout.payload else [node_kernels]
    return [module.__name__ for module in modules]


class ChunkEncoder:
    def __init__(self, device: Device, layout: Layout) -> None:
        self._device, self._scratch, self.layout = device, Scratch(device), layout
        self._offsets_of_mask = device.upload(CHILD_OFFSETS)

    def number(self, source: Chunk) -> NumberedChunk:
        launch, scratch, layout = self._device.launch, self._scratch, self.layout
        chunk = DeviceChunk.of(source, scratch)
        bricks = chunk.brick_count
        firsts = scratch.ints("firsts", bricks + 1)
        launch(node_kernels.count_closed, chunk.keys, bricks, _levels_above_bricks(chunk), firsts)
        nodes = scratch.scan(firsts, bricks).total
        links = Links(scratch.ints("links", LINK_WIDTH * (nodes + 1)))
        sizes = Sizes(scratch.ints("sizes", SECTIONS * (nodes + 1) + 1), nodes)
        numbering = Numbering(chunk.keys, chunk.masks, bricks, firsts, links, sizes)
        launch(node_kernels.link_nodes, numbering, layout.levels)
        sections = SECTIONS if layout.payload else 1  # Without a payload, only node records count.
        below_root, total = scratch.scan(sizes.words, sections * (nodes + 1), probe=nodes)
        data_records = total - below_root - chunk.voxel_count if layout.payload else 0
        assert below_root < MAX_RECORDS, "the budget keeps chunks far smaller"
        return NumberedChunk(chunk, numbering, below_root + 1, data_records)

    def emit_nodes(self, numbered: NumberedChunk, start: Position, records: Array) -> None:
        """Fill ``records``, which are to stand at ``start`` in the files."""
        self._device.launch(
            node_kernels.emit_nodes,
            chunk=numbered.numbering,
            offsets_of_mask=self._offsets_of_mask,
            nodes_before=halves(start.nodes),
            data_before=halves(start.data if self.layout.payload else SHARED_RECORD),
            payload=self.layout.payload,
            inner_data=self.layout.levels,
            # The kernel writes every word and reads none, so even a GPU can take the host's array.
            records=records.view(np.int64),
        )

    def emit_data(self, numbered: NumberedChunk, records: Array) -> None:
        chunk, numbering, launch = numbered.chunk, numbered.numbering, self._device.launch
        levels, words = self.layout.levels, records.view(np.int32)
        target = self._scratch.stand_in("data records", words)
        colors, normals = chunk.channels[COLOR], chunk.channels[NORMAL]
        launch(payload_kernels.emit_brick_payloads, numbering, colors, normals, levels, target)
        for level in range(1, 1 + _levels_above_bricks(chunk) * levels):
            launch(payload_kernels.emit_level_payloads, numbering, level, target)
        self._device.copy(target, words, len(words))


def _levels_above_bricks(chunk: Chunk) -> int:
    return max(0, chunk.cell.height - BRICK_HEIGHT)
