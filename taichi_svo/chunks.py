"""Chunks: the form in which voxels travel from every source to every sink.

A brick is 4 x 4 x 4 voxels. Its key is the Morton key of any of its voxels shifted right by 6,
and bit i of its mask is the voxel whose key ends in i. Heights count levels up from the voxels:
a cube of height h is 2**h voxels wide.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from taichi_svo import morton
from taichi_svo.arrays import Array, run_starts
from taichi_svo.grid import Cube

BRICK_HEIGHT = 2
BLOCK_HEIGHT = 4  # of the cubes in which a partition's voxels are stored
BRICK_BITS = 3 * BRICK_HEIGHT
_SHORT_CELL = 9
FULL_BRICK = np.uint64(2**64 - 1)


@dataclass(frozen=True)
class Layout:
    """What all chunks of one tree have in common."""

    depth: int  # the grid is 2**depth voxels wide
    cube: Cube
    payload: bool = False  # voxels have a colour and a normal
    levels: bool = False  # inner nodes have data too

    @property
    def grid_size(self) -> int:
        return 1 << self.depth

    @property
    def voxel_size(self) -> float:
        return self.cube.side / self.grid_size

    def to_world(self, points: Array) -> Array:
        """Points measured in voxels from the cube's corner, in world coordinates."""
        world: Array = points * self.voxel_size + self.cube.origin
        return world

    def to_grid(self, points: Array) -> Array:
        grid: Array = (points - np.array(self.cube.origin)) / self.voxel_size
        return grid


@dataclass(frozen=True)
class Cell:
    """An aligned sub-cube of the grid."""

    height: int
    key: int = 0  # Morton key among the cells of this height

    @property
    def first_key(self) -> int:
        """Morton key of the lowest voxel."""
        return self.key << 3 * self.height

    @property
    def corner(self) -> tuple[int, int, int]:
        """Coordinates of the lowest voxel."""
        x, y, z = (morton.compact(self.first_key >> axis) for axis in range(3))
        return x, y, z

    def descendant(self, levels: int, index: int) -> "Cell":
        return Cell(self.height - levels, self.key << 3 * levels | index)

    def children(self) -> list["Cell"]:
        return [self.descendant(1, octant) for octant in range(8)]


@dataclass
class Chunk:
    """All voxels of one cell: at least one. The cell is no smaller than a brick or the grid."""

    cell: Cell
    keys: Array  # (bricks,) int64, ascending, in the whole grid
    masks: Array  # (bricks,) uint64, none zero
    voxel_count: int
    payload: Array | None = None  # (voxels, 6) float32 colour and normal, in Morton order
    triangles: Array | None = None  # (voxels,) int64 source triangle, -1 inside a solid
    # (bricks,) int32. A value s > 0 makes the entry stand for the 8**s full bricks from its key
    # on. Only sinks that set `takes_solid_spans` ever see this.
    solid_spans: Array | None = None

    def on_host(self) -> "Chunk":
        """This chunk in NumPy arrays that stay valid. Device chunks override it."""
        return self

    def voxel_keys(self) -> Array:
        """(voxels,) ascending int64 Morton keys."""
        return unpack_bricks(self.keys, self.masks)

    def coords(self) -> Array:
        """(voxels, 3) int32 grid coordinates in Morton order."""
        return morton.decode(self.voxel_keys())


class VoxelSource(Protocol):
    """Voxels that can be streamed any number of times."""

    layout: Layout
    files: Sequence[Path]  # every file read, so that no output overwrites one

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        """Disjoint chunks in Morton order, none with more than ``max_voxels`` (64 or more)."""
        ...


class TreeSource(VoxelSource, Protocol):
    """A source that knows its size."""

    @property
    def voxel_count(self) -> int: ...

    @property
    def node_count(self) -> int: ...


class Sink:
    """Takes the chunks of one tree in Morton order."""

    takes_device_chunks = False  # otherwise it is given `chunk.on_host()`
    takes_solid_spans = False

    def add(self, chunk: Chunk) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Complete the output. There may have been no chunk at all."""
        raise NotImplementedError


def pack_bricks(voxel_keys: Array) -> tuple[Array, Array]:
    """Ascending voxel keys as brick keys and masks."""
    starts = run_starts(voxel_keys >> BRICK_BITS)
    bits = np.uint64(1) << (voxel_keys & 63).astype(np.uint64)
    return voxel_keys[starts] >> BRICK_BITS, np.bitwise_or.reduceat(bits, starts)


def unpack_bricks(keys: Array, masks: Array) -> Array:
    """The inverse of `pack_bricks`."""
    bits = np.flatnonzero(np.unpackbits(masks.view(np.uint8), bitorder="little").view(bool))
    voxel_keys: Array = keys[bits >> BRICK_BITS] << BRICK_BITS | bits & 63
    return voxel_keys


def split_by_child(cell: Cell, keys: Array, height: int) -> Iterator[tuple[Cell, slice]]:
    """The occupied children of a cell, with their share of ascending keys of cells this high."""
    children = cell.children()
    corners = [child.first_key >> 3 * height for child in children]
    edges = [*np.searchsorted(keys, corners).tolist(), len(keys)]
    for child, start, stop in zip(children, edges, edges[1:], strict=False):
        if stop > start:
            yield child, slice(start, stop)


def cut_into_chunks(
    cell: Cell, keys: Array, masks: Array, max_voxels: int, payload: Array | None = None
) -> Iterator[Chunk]:
    """Chunks for the ascending, non-empty bricks of ``cell``, splitting it as far as needed."""
    before = np.zeros(len(keys) + 1, np.int64)
    np.cumsum(np.bitwise_count(masks), dtype=np.int64, out=before[1:])
    pending = [(cell, 0, len(keys))]
    while pending:
        part, start, stop = pending.pop()
        first, last = int(before[start]), int(before[stop])
        # Scattered bricks in a tall cell each bring a chain of ancestors, which costs as much.
        weight = last - first + (stop - start - 1) * max(0, part.height - _SHORT_CELL)
        if weight > max_voxels and part.height > BRICK_HEIGHT:
            children = list(split_by_child(part, keys[start:stop], BRICK_HEIGHT))
            pending += [(child, start + s.start, start + s.stop) for child, s in children[::-1]]
        elif last > first:
            data = None if payload is None else payload[first:last]
            yield Chunk(part, keys[start:stop], masks[start:stop], last - first, data)
