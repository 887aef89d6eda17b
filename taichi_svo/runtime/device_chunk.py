"""A chunk on its way from one kernel to the next, without passing through the host."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.channels import PAYLOAD
from taichi_svo.core.chunk import Chunk
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch


@dataclass(kw_only=True)
class DeviceChunk(Chunk):
    """A chunk of flat device arrays, which are overwritten when the next chunk is made."""

    device: Device
    brick_count: int

    @classmethod
    def of(cls, chunk: Chunk, scratch: Scratch) -> "DeviceChunk":
        """Put a chunk on the device, with only its payload: kernels write no other channel."""
        if isinstance(chunk, cls):
            return chunk
        assert chunk.solid_spans is None, "a sink that takes spans expands them itself"
        payload = {c: values for c, values in chunk.channels.items() if c in PAYLOAD}
        return cls(
            chunk.cell,
            scratch.upload("chunk keys", chunk.keys),
            scratch.upload("chunk masks", chunk.masks),
            chunk.voxel_count,
            {c: scratch.upload(f"chunk {c.name}", values) for c, values in payload.items()},
            device=scratch.device,
            brick_count=len(chunk.keys),
        )

    def expanded(self, max_voxels: int) -> Iterator[Chunk]:
        """Yield the chunk itself, which has no spans and was made to fit."""
        yield self

    def on_host(self) -> Chunk:
        download, voxels = self.device.download, self.voxel_count
        channels = {
            channel: download(values, voxels * channel.width, channel.dtype).reshape(
                channel.shape_for(voxels)
            )
            for channel, values in self.channels.items()
        }
        keys = download(self.keys, self.brick_count, np.int64)
        masks = download(self.masks, self.brick_count, np.uint64)
        return Chunk(self.cell, keys, masks, voxels, channels)
