"""The two ends of a stream of chunks, and the layout that they agree on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from taichi_svo.core.channels import COLOR, PAYLOAD, Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import Grid


@dataclass(frozen=True)
class Band:
    """Where a sparse distance field has values."""

    width: float  # in voxels, on each side of the surface
    is_signed: bool


@dataclass(frozen=True)
class Layout:
    """What all chunks of one tree have in common."""

    grid: Grid
    channels: tuple[Channel, ...] = ()
    levels: bool = False  # If so, an .octree's inner nodes have data too.
    band: Band | None = None  # for the channel DISTANCE

    @property
    def depth(self) -> int:
        return self.grid.depth

    @property
    def payload(self) -> bool:
        """Whether voxels have a colour and a normal."""
        return COLOR in self.channels

    @property
    def extra_channels(self) -> tuple[Channel, ...]:
        """The channels for which the inherited formats have no room."""
        return tuple(channel for channel in self.channels if channel not in PAYLOAD)


class VoxelSource(Protocol):
    """Voxels that can be streamed any number of times."""

    layout: Layout
    files: Sequence[Path]  # every file read, so that no output overwrites one

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        """Yield chunks in Morton order, each listing at most ``max_voxels`` (64 or more)."""
        ...


def listed_chunks(source: VoxelSource, max_voxels: int) -> Iterator[Chunk]:
    """Yield a source's chunks with their solid spans expanded, for work on every voxel."""
    return (part for chunk in source.chunks(max_voxels) for part in chunk.expanded(max_voxels))


class TreeSource(VoxelSource, Protocol):
    """A source that knows its size."""

    @property
    def voxel_count(self) -> int: ...

    @property
    def node_count(self) -> int: ...


class Sink:
    """Takes the chunks of one tree in Morton order."""

    takes_device_chunks = False  # If not, it is given `chunk.on_host()`.
    takes_solid_spans = False  # If not, it is given `chunk.expanded()`.

    def add(self, chunk: Chunk) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Complete the output. There may have been no chunk at all."""
        raise NotImplementedError
