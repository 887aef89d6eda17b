"""Read MagicaVoxel's .vox, with the first frame of its scene graph. The axes stay as they are.

The format is described at https://github.com/ephtracy/voxel-model.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError, reading
from taichi_svo.core.grid import MAX_DEPTH, Grid
from taichi_svo.formats.meshes.checks import truncated
from taichi_svo.formats.meshes.graph import walk
from taichi_svo.formats.voxels.arrays import ListedVoxels, payload_of

_BYTES_PER_VOXEL = 150  # while they are sorted
_CHUNK_HEADER = struct.Struct("<4sII")


class _Fields:
    """The unread part of a chunk."""

    def __init__(self, path: Path, data: memoryview) -> None:
        self._path, self.rest = path, data

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self.rest):
            raise truncated(self._path, "a chunk ends early")
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def integer(self) -> int:
        return int.from_bytes(self.take(4), "little", signed=True)

    def rows(self, count: int) -> Array:
        return np.frombuffer(self.take(4 * count), np.uint8).reshape(-1, 4)

    def pairs(self) -> dict[bytes, bytes]:
        words = [bytes(self.take(self.integer())) for _ in range(2 * self.integer())]
        return dict(zip(words[::2], words[1::2], strict=True))


@dataclass
class _Node:
    matrix: Array = field(default_factory=lambda: np.eye(4))
    children: list[int] = field(default_factory=list)
    model: int | None = None
    layer: int | None = None
    is_hidden: bool = False


class _Contents:
    def __init__(self, path: Path) -> None:
        self._path, self.palette = path, _default_palette()
        self._sizes: list[Array] = []
        self._voxels: list[Array] = []  # rows of x, y, z and a colour's number
        self._nodes: dict[int, _Node] = {}
        self._hidden_layers: set[int] = set()
        with reading(path):
            data = path.read_bytes()
        if data[:4] != b"VOX " or data[8:12] != b"MAIN":
            raise InputError(f"{path}: is not a MagicaVoxel file. Check its extension.")
        main = _Fields(path, memoryview(data)[8:])
        _, own_size, size = _CHUNK_HEADER.unpack(main.take(_CHUNK_HEADER.size))
        chunks = _Fields(path, main.take(own_size + size)[own_size:])
        while len(chunks.rest):
            tag, size, _ = _CHUNK_HEADER.unpack(chunks.take(_CHUNK_HEADER.size))
            self._read_chunk(tag, _Fields(path, chunks.take(size)))
        if not self._sizes or len(self._sizes) != len(self._voxels):
            raise truncated(path, "a model lacks its size or its voxels")

    def placed_models(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each model's size and voxels, and the matrix from voxel centres to the world."""
        if not self._nodes:
            yield self._sizes[0], self._voxels[0], np.eye(4)
            return
        for number, to_world in walk(self._path, [0], self._expand):
            if (model := self._nodes[number].model) is not None:
                if not 0 <= model < len(self._sizes):
                    raise truncated(self._path, f"the model {model} is missing")
                centring = np.eye(4)
                centring[:3, 3] = -(self._sizes[model] // 2)
                yield self._sizes[model], self._voxels[model], to_world @ centring

    def _expand(self, number: int) -> tuple[Array, list[int]]:
        if (node := self._nodes.get(number)) is None:
            raise truncated(self._path, f"the node {number} is missing")
        is_shown = not node.is_hidden and node.layer not in self._hidden_layers
        return node.matrix, node.children if is_shown else []

    def _read_chunk(self, tag: bytes, fields: _Fields) -> None:
        if tag == b"SIZE":
            self._sizes.append(np.array([fields.integer() for _ in range(3)]))
        elif tag == b"XYZI":
            self._voxels.append(fields.rows(fields.integer()))
        elif tag == b"RGBA":
            self.palette = np.roll(fields.rows(256)[:, :3], 1, axis=0)  # Colours count from 1.
        elif tag in (b"nTRN", b"nGRP", b"nSHP", b"LAYR"):
            number, is_hidden = fields.integer(), fields.pairs().get(b"_hidden") == b"1"
            if tag != b"LAYR":
                self._nodes[number] = self._node(tag, fields, is_hidden)
            elif is_hidden:
                self._hidden_layers.add(number)

    def _node(self, tag: bytes, fields: _Fields, is_hidden: bool) -> _Node:
        if tag == b"nGRP":
            return _Node(children=[fields.integer() for _ in range(fields.integer())])
        if tag == b"nSHP":
            return _Node(model=fields.integer() if fields.integer() else None)
        child, _, layer, frames = (fields.integer() for _ in range(4))
        return _Node(
            self._matrix(fields.pairs() if frames else {}), [child], None, layer, is_hidden
        )

    def _matrix(self, frame: dict[bytes, bytes]) -> Array:
        """Return a frame's matrix. ``_r`` holds the columns of two rows' ones, and three signs."""
        words = b" ".join([frame.get(b"_r", b"4"), frame.get(b"_t", b"0 0 0")]).split()
        if len(words) != 4 or not all(re.fullmatch(rb"-?\d{1,9}", word) for word in words):
            raise truncated(self._path, "a transform is not made of whole numbers")
        code, *translation = map(int, words)
        columns = [code & 3, (code >> 2) & 3, 3 - (code & 3) - ((code >> 2) & 3)]
        if sorted(columns) != [0, 1, 2]:
            raise truncated(self._path, f"{code} is no rotation")
        matrix = np.zeros((4, 4))
        matrix[[0, 1, 2], columns] = [-1 if (code >> bit) & 1 else 1 for bit in (4, 5, 6)]
        matrix[:, 3] = *translation, 1
        return matrix


def _default_palette() -> Array:
    """Return the palette: no colour, a six-step cube without black, and R, G, B and grey ramps."""
    cube = list(product(range(255, -1, -51), repeat=3))[:-1]
    steps = [value for value in range(238, 0, -17) if value % 51]
    ramps = [np.outer(steps, tint) for tint in ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1))]
    return np.vstack([(0, 0, 0), cube, *ramps]).astype(np.uint8)


def read(path: Path, budget: Budget) -> ListedVoxels:
    contents = _Contents(path)
    placed = list(contents.placed_models())
    needed = _BYTES_PER_VOXEL * sum(len(voxels) for _, voxels, _ in placed)
    budget.require(f"{path}: sorting its voxels", needed)
    cells, numbers, corners = [np.empty((0, 3))], [np.empty(0, np.uint8)], []
    for size, voxels, matrix in placed:
        centres = np.vstack([(0, 0, 0), np.maximum(size, 1) - 1, voxels[:, :3]]) + 0.5
        moved = np.floor(centres @ matrix[:3, :3].T + matrix[:3, 3])
        corners += [moved.min(axis=0), moved.max(axis=0)]
        cells.append(moved[2:])
        numbers.append(voxels[:, 3])
    low, high = np.min(corners or [(0, 0, 0)], axis=0), np.max(corners or [(0, 0, 0)], axis=0)
    if (width := int((high - low).max()) + 1) > 1 << MAX_DEPTH:
        raise InputError(f"{path}: its models lie {width:,} voxels apart, more than a grid spans.")
    coords = (np.concatenate(cells) - low).astype(np.int64)
    payload = payload_of(path, len(coords), contents.palette[np.concatenate(numbers)], None)
    grid = Grid.of_shape(low, 1, high - low + 1, is_padded=True)
    return ListedVoxels(path, coords, payload, grid, [path])
