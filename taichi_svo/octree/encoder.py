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
from taichi_svo.octree.kernels.numbering import LANES, LINK_WIDTH, MAX_RECORDS
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.device_chunk import DeviceChunk
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch


@dataclass
class Numbering:
    """The arrays that `kernels.numbering` describes, and the records that the chunk takes."""

    chunk: DeviceChunk
    firsts: I32s
    nodes: int
    links: I32s
    sizes: I32s
    node_records: int  # with the root's, which comes last
    data_records: int


def kernel_modules(layout: Layout) -> list[str]:
    modules = [node_kernels, payload_kernels] if layout.payload else [node_kernels]
    return [module.__name__ for module in modules]


class ChunkEncoder:
    def __init__(self, device: Device, layout: Layout) -> None:
        self._device, self._scratch, self.layout = device, Scratch(device), layout
        self._offsets_of_mask = device.upload(CHILD_OFFSETS)

    def number(self, source: Chunk) -> Numbering:
        launch, scratch, layout = self._device.launch, self._scratch, self.layout
        chunk = DeviceChunk.of(source, scratch)
        bricks = chunk.brick_count
        firsts = scratch.ints("firsts", bricks + 1)
        launch(node_kernels.count_closed, chunk.keys, bricks, _levels_above_bricks(chunk), firsts)
        nodes = scratch.scan(firsts, bricks).total
        links = scratch.ints("links", LINK_WIDTH * (nodes + 1))
        sizes = scratch.ints("sizes", LANES * (nodes + 1) + 1)
        launch(
            node_kernels.link_nodes,
            keys=chunk.keys,
            masks=chunk.masks,
            bricks=bricks,
            firsts=firsts,
            nodes=nodes,
            inner_data=layout.levels,
            links=links,
            sizes=sizes,
        )
        lanes = LANES if layout.payload else 1  # without a payload, only node records count
        below_root, total = scratch.scan(sizes, lanes * (nodes + 1), probe=nodes)
        data_records = total - below_root - chunk.voxel_count if layout.payload else 0
        assert below_root < MAX_RECORDS, "the budget keeps chunks far smaller"
        return Numbering(chunk, firsts, nodes, links, sizes, below_root + 1, data_records)

    def emit_nodes(self, numbering: Numbering, start: Position, records: Array) -> None:
        """Fill ``records``, which are to stand at ``start`` in the files."""
        self._device.launch(
            node_kernels.emit_nodes,
            masks=numbering.chunk.masks,
            bricks=numbering.chunk.brick_count,
            firsts=numbering.firsts,
            nodes=numbering.nodes,
            links=numbering.links,
            sizes=numbering.sizes,
            offsets_of_mask=self._offsets_of_mask,
            nodes_before=halves(start.nodes),
            data_before=halves(start.data if self.layout.payload else SHARED_RECORD),
            payload=self.layout.payload,
            inner_data=self.layout.levels,
            # The kernel writes every word and reads none, so even a GPU can take the host's array.
            records=records.view(np.int64),
        )

    def emit_data(self, numbering: Numbering, records: Array) -> None:
        chunk, levels, words = numbering.chunk, self.layout.levels, records.view(np.int32)
        target = self._scratch.stand_in("data records", words)
        self._device.launch(
            payload_kernels.emit_brick_payloads,
            keys=chunk.keys,
            masks=chunk.masks,
            bricks=chunk.brick_count,
            firsts=numbering.firsts,
            nodes=numbering.nodes,
            sizes=numbering.sizes,
            colors=chunk.channels[COLOR],
            normals=chunk.channels[NORMAL],
            levels=levels,
            records=target,
        )
        for level in range(1, 1 + _levels_above_bricks(chunk) * levels):
            self._device.launch(
                payload_kernels.emit_level_payloads,
                level=level,
                bricks=chunk.brick_count,
                firsts=numbering.firsts,
                nodes=numbering.nodes,
                links=numbering.links,
                sizes=numbering.sizes,
                records=target,
            )
        self._device.copy(target, words, len(words))


def _levels_above_bricks(chunk: Chunk) -> int:
    return max(0, chunk.cell.height - BRICK_HEIGHT)
