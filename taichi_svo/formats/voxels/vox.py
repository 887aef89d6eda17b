"""Write MagicaVoxel's .vox: models of at most 256**3 voxels, their scene graph, and a palette.

MagicaVoxel shows z as up. The axes are written as they are, unless y is said to be up.
"""

import struct

import numpy as np

from taichi_svo.core.arrays import Array, run_starts, spans
from taichi_svo.core.census import Census
from taichi_svo.core.channels import COLOR
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import color_bytes
from taichi_svo.core.errors import OutputError, warn
from taichi_svo.core.grid import Cell
from taichi_svo.core.morton import encode
from taichi_svo.core.stream import Layout
from taichi_svo.formats.writer import Destination, Writer
from taichi_svo.storage.spool import Spool, Stored

_MODEL_HEIGHT = 8
_VERSION = 150
_WORLD_REACH = 1000  # MagicaVoxel's world ends this far from the origin on each axis.
_MAX_VOXELS = 2**29 - 2**22  # Chunk lengths are signed 32-bit, at four bytes a voxel.
SIZE = 255
_SAMPLES = 1 << 18
_KEPT_BITS = 6


def _ints(*values: int) -> bytes:
    return struct.pack(f"<{len(values)}i", *values)


def _chunk(tag: bytes, content: bytes) -> bytes:
    return tag + _ints(len(content), 0) + content


def _transform(node: int, child: int, layer: int, translation: bytes | None = None) -> bytes:
    frame = _ints(0)
    if translation is not None:
        frame = _ints(1, 2) + b"_t" + _ints(len(translation)) + translation
    return _chunk(b"nTRN", _ints(node, 0, child, -1, layer, 1) + frame)


class VoxWriter(Writer):
    most_bytes, holds = 4 * _MAX_VOXELS, (COLOR,)

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        self._spool = Spool(destination.budget)
        self._height = min(self.layout.depth, _MODEL_HEIGHT)
        self._models: dict[int, list[Stored]] = {}  # rows of x, y, z, red, green, blue
        self._palette, self._count = Palette(), 0
        self._turns = destination.finish.up == "y"
        self._shape = shape = np.array(self.layout.grid.output_shape)[
            [0, 2, 1] if self._turns else [0, 1, 2]
        ]
        # The grid stands centred on the floor, or if it is too tall for that, centred in the world.
        self._corner = -np.array([1, 1, shape[2] > _WORLD_REACH]) * (shape // 2)
        self._leaves_the_world = False

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return 4 * census.voxels

    def add(self, chunk: Chunk) -> None:
        self._count += chunk.voxel_count
        if self._count > _MAX_VOXELS:
            raise OutputError(f"{self.output.path}: .vox holds 2 GB at most. Use a smaller grid.")
        coords, rows = chunk.coords(), np.full((chunk.voxel_count, 6), 255, np.uint8)
        if self._turns:
            coords = np.column_stack(
                [coords[:, 0], self._shape[1] - 1 - coords[:, 2], coords[:, 1]]
            )
        self._leaves_the_world |= bool((np.abs(coords + self._corner + 0.5) > _WORLD_REACH).any())
        rows[:, :3] = coords & 255
        if self.layout.payload:
            rows[:, 3:] = color_bytes(chunk.channels[COLOR])
        self._palette.observe(rows[:, 3:])
        models = encode(coords >> self._height)
        order = np.argsort(models, kind="stable")
        models, rows = models[order], rows[order]
        starts = run_starts(models)
        for model, piece in zip(models[starts].tolist(), np.split(rows, starts[1:]), strict=True):
            self._models.setdefault(model, []).append(Stored.put(self._spool, piece))

    def finish(self) -> None:
        file, entries = self.output.create(), self._palette.choose()
        # Several models keep their whole size, since the scene places each by its centre.
        size = (
            [1 << self._height] * 3 if self.layout.depth > _MODEL_HEIGHT else self._shape.tolist()
        )
        models = self._models or {0: []}
        start = file.seek(20)
        for pieces in models.values():
            count = sum(map(len, pieces))
            file.write(_chunk(b"SIZE", _ints(*size)))
            file.write(b"XYZI" + _ints(4 + 4 * count, 0, count))
            for rows in (piece.load() for piece in pieces):
                voxels = rows[:, :4].copy()
                voxels[:, 3] = 1 + self._palette.indices(rows[:, 3:])
                file.write(voxels.tobytes())
        if len(models) > 1:  # Older readers refuse a scene graph, so one model gets none.
            file.write(self._scene(list(models)))
            if self._leaves_the_world:
                warn(
                    f"{self.output.path}: reaches beyond MagicaVoxel's world, which ends at "
                    f"{_WORLD_REACH} either way. Use a grid of 1024 to see all of it there."
                )
        colors = np.full((256, 4), 255, np.uint8)
        colors[: len(entries), :3] = entries
        file.write(_chunk(b"RGBA", colors.tobytes()))
        length = file.tell() - start
        file.seek(0)
        file.write(b"VOX " + _ints(_VERSION) + b"MAIN" + _ints(0, length))

    def _scene(self, models: list[int]) -> bytes:
        """Return the chunks of a scene graph that places each model by its centre."""
        half_model = 1 << (self._height - 1)
        nodes = range(2, 2 + 2 * len(models), 2)
        chunks = [_transform(0, 1, -1), _chunk(b"nGRP", _ints(1, 0, len(models), *nodes))]
        for number, (node, key) in enumerate(zip(nodes, models, strict=True)):
            x, y, z = self._corner + Cell(self._height, key).corner + half_model
            place = f"{x} {y} {z}".encode()
            chunks.append(_transform(node, node + 1, 0, place))
            chunks.append(_chunk(b"nSHP", _ints(node + 1, 0, 1, number, 0)))
        return b"".join(chunks)


def _packed(colors: Array, bits: int) -> Array:
    red, green, blue = (colors >> 8 - bits).astype(np.int32).T
    codes: Array = (red << bits | green) << bits | blue
    return codes


class Palette:
    """A palette that is exact if the colours fit, and otherwise a median cut of an even sample."""

    def __init__(self) -> None:
        self._distinct = np.empty((0, 3), np.uint8)
        self._sample, self._stride = np.empty((0, 3), np.uint8), 1
        self._seen = 0
        self._nearest: Array | None = None

    def observe(self, colors: Array) -> None:
        if len(self._distinct) <= SIZE:
            merged = np.concatenate([self._distinct, colors])
            self._distinct = merged[np.unique(_packed(merged, 8), return_index=True)[1]]
        # The sample takes every n-th of all colours, however they are cut into calls.
        self._sample = np.concatenate(
            [self._sample, colors[-self._seen % self._stride :: self._stride]]
        )
        self._seen += len(colors)
        while len(self._sample) > _SAMPLES:
            self._sample, self._stride = self._sample[::2], 2 * self._stride

    def choose(self) -> Array:
        """Return the (n, 3) uint8 entries. Call it once, after the last `observe`."""
        if len(self._distinct) <= SIZE:
            return self._distinct
        from PIL import Image

        quantized = Image.fromarray(np.ascontiguousarray(self._sample[None])).quantize(SIZE)
        entries = np.array(quantized.getpalette(), np.uint8).reshape(-1, 3)[:SIZE]
        steps = 1 << _KEPT_BITS
        centres = (np.indices((steps,) * 3).reshape(3, -1).T + 0.5) * (256 / steps)
        wide = entries.astype(np.float64)
        distances = ((wide**2).sum(axis=1) - 2 * centres[s] @ wide.T for s in spans(steps**3, 4096))
        self._nearest = np.concatenate([block.argmin(axis=1) for block in distances])
        return entries

    def indices(self, colors: Array) -> Array:
        if self._nearest is None:
            return np.searchsorted(_packed(self._distinct, 8), _packed(colors, 8))
        return self._nearest.take(_packed(colors, _KEPT_BITS))
