"""A chunk in a spool. In a shared spool, this is how one is sent to another process."""

from dataclasses import dataclass

from taichi_svo.core.channels import Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Cell
from taichi_svo.storage.spool import Spool, Stored


@dataclass
class StoredChunk:
    cell: Cell
    keys: Stored
    masks: Stored
    voxel_count: int
    channels: dict[Channel, Stored]
    solid_spans: Stored | None

    @classmethod
    def put(cls, spool: Spool, chunk: Chunk) -> "StoredChunk":
        return cls(
            chunk.cell,
            Stored.put(spool, chunk.keys),
            Stored.put(spool, chunk.masks),
            chunk.voxel_count,
            {channel: Stored.put(spool, values) for channel, values in chunk.channels.items()},
            None if chunk.solid_spans is None else Stored.put(spool, chunk.solid_spans),
        )

    def load(self) -> Chunk:
        return Chunk(
            self.cell,
            self.keys.load(),
            self.masks.load(),
            self.voxel_count,
            {channel: stored.load() for channel, stored in self.channels.items()},
            None if self.solid_spans is None else self.solid_spans.load(),
        )
