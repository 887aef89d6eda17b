"""A DAG's companion file: six floats for each voxel, or in version 2 *compact* stretches.

As in Dolonius, Sintorn, Kämpe and Assarsson, *Compressing Color Data for Voxelized Surface
Geometry*, 2017, the values stay in Morton order and are cut into blocks that each spend the bits
they need, within a bound on the error. Here a block is quantized, cut into runs and deflated.
docs/formats.md has the layout.
"""

import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import unit_vectors
from taichi_svo.core.threads import Background
from taichi_svo.dag import compact_kernels
from taichi_svo.dag import format as svdag
from taichi_svo.dag.compact_kernels import (
    BLOCK_VOXELS,
    COLOR_STEPS,
    NO_NORMAL,
    NORMAL_STEPS,
    PLANES,
)
from taichi_svo.formats.finding import require_size
from taichi_svo.runtime.host import saved_host_device
from taichi_svo.storage.records import RecordFile

_ROWS_AT_ONCE = 1 << 16
_QUANTIZED, _EXACT = b"\0", b"\1"
_ENTRY = np.dtype([("end", "<u8"), ("crc", "<u4")])
_CHECKSUM_BYTES = 4


class RawPayloads:
    def __init__(self, path: Path, header: svdag.DataHeader, crc32: int | None) -> None:
        require_size(path, header.FORMAT.size + svdag.PAYLOAD.itemsize * header.voxels, path)
        self._rows = RecordFile(path, svdag.PAYLOAD, header.voxels, header.FORMAT.size)
        self.path, self.count = path, header.voxels
        self._crc32, self.has_checksum = crc32, crc32 is not None

    def read(self, start: int, stop: int) -> Array:
        """Some rows. They cannot be checked, since the checksum covers the whole file."""
        return self._rows.read(start, stop)

    def batches(self) -> Iterator[Array]:
        """All rows in order. The checksum is compared before the last ones are given."""
        start = self._rows.offset
        crc = zlib.crc32(RecordFile(self.path, np.uint8, start).read(0, start).data)
        for span in spans(self.count, _ROWS_AT_ONCE):
            rows = self.read(span.start, span.stop)
            crc = zlib.crc32(rows.data, crc)
            if span.stop == self.count and self._crc32 not in (None, crc):
                raise InputError(
                    f"{self.path}: damaged: its checksum differs from that in the sidecar. "
                    "Copy or build it again."
                )
            yield rows


class CompactWriter:
    """A saved kernel quantizes, or else NumPy. Another thread deflates, and writes the file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._entries = file, bytearray()
        self._waiting = np.empty((0, 6), np.float32)
        self._cpu, self._background = saved_host_device([compact_kernels.__name__]), Background(2)
        file.seek(svdag.DataHeader.FORMAT.size)

    def append(self, rows: Array) -> None:
        first, rest = np.split(rows, [-len(self._waiting) % BLOCK_VOXELS])
        self._waiting = np.concatenate([self._waiting, first])
        if len(self._waiting) % BLOCK_VOXELS == 0:
            whole = len(rest) - len(rest) % BLOCK_VOXELS
            self._add(self._waiting, rest[:whole])
            self._waiting = rest[whole:].copy()

    def finish(self, header: bytes) -> None:
        self._add(self._waiting)
        self._background.finish()
        checksum = zlib.crc32(self._entries, zlib.crc32(header))
        self._file.write(self._entries + checksum.to_bytes(_CHECKSUM_BYTES, "little"))
        self._file.seek(0)
        self._file.write(header)

    def _add(self, *batches: Array) -> None:
        blocks = [block for rows in batches for block in self._blocks(rows)]
        self._background.submit(partial(self._write, blocks), 1)

    def _blocks(self, rows: Array) -> Iterator[tuple[bytes, bytes]]:
        """Yield the kind of each block, and what is to be deflated."""
        blocks = [rows[span] for span in spans(len(rows), BLOCK_VOXELS)]
        found: Iterable[Array | None] = map(_quantized, blocks)
        if self._cpu and blocks:
            planes = np.empty((len(blocks), PLANES, BLOCK_VOXELS), np.uint8)
            runs, flat = np.empty(len(blocks), np.int32), self._cpu.upload(rows)
            self._cpu.launch(compact_kernels.quantize_blocks, flat, len(rows), planes.ravel(), runs)
            found = (own[:, :n] if n else None for own, n in zip(planes, runs, strict=True))
        for block, own in zip(blocks, found, strict=True):
            yield (_EXACT, block.tobytes()) if own is None else (_QUANTIZED, own.tobytes())

    def _write(self, blocks: list[tuple[bytes, bytes]]) -> None:
        for kind, data in blocks:
            self._file.write(block := kind + zlib.compress(data))
            self._entries += np.array((self._file.tell(), zlib.crc32(block)), _ENTRY).tobytes()


class CompactPayloads:
    """Reads like `RawPayloads`. Every block that is read is checked."""

    has_checksum = True

    def __init__(self, path: Path, header: svdag.DataHeader) -> None:
        self.path, self.count, blocks = path, header.voxels, -(-header.voxels // BLOCK_VOXELS)
        start = path.stat().st_size - _CHECKSUM_BYTES - blocks * _ENTRY.itemsize
        if start < header.FORMAT.size:
            raise self._damaged("it is truncated")
        tail = self._bytes(start, start + blocks * _ENTRY.itemsize + _CHECKSUM_BYTES)
        entries, stated = tail[:-_CHECKSUM_BYTES], int.from_bytes(tail[-_CHECKSUM_BYTES:], "little")
        self._entries = np.frombuffer(entries, _ENTRY)
        self._edges = np.append(header.FORMAT.size, self._entries["end"].astype(np.int64))
        is_whole = zlib.crc32(entries, zlib.crc32(self._bytes(0, header.FORMAT.size))) == stated
        if not (is_whole and self._edges[-1] == start and (np.diff(self._edges) > 0).all()):
            raise self._damaged("it is truncated, or its list of blocks is wrong")

    def read(self, start: int, stop: int) -> Array:
        first = start // BLOCK_VOXELS
        blocks = map(self._block, range(first, -(-stop // BLOCK_VOXELS)))
        rows = np.concatenate([np.empty((0, 6), np.float32), *blocks])
        return rows[start - first * BLOCK_VOXELS : stop - first * BLOCK_VOXELS]

    def batches(self) -> Iterator[Array]:
        return map(self._block, range(len(self._entries)))

    def _block(self, number: int) -> Array:
        voxels = min(BLOCK_VOXELS, self.count - number * BLOCK_VOXELS)
        try:
            return _decoded(self._checked_bytes(number), voxels)
        except (ValueError, zlib.error):
            raise self._damaged(f"block {number} cannot be unpacked") from None

    def _checked_bytes(self, number: int) -> bytes:
        data = self._bytes(int(self._edges[number]), int(self._edges[number + 1]))
        if zlib.crc32(data) != self._entries["crc"][number]:
            raise self._damaged(f"the checksum of block {number} is wrong")
        return data

    def _bytes(self, start: int, stop: int) -> bytes:
        return RecordFile(self.path, np.uint8, stop).read(start, stop).tobytes()

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path}: damaged: {cause}. Copy or build it again.")


def _quantized(rows: Array) -> Array | None:
    """Return a block's planes, or None if it must stay exact."""
    columns = np.ascontiguousarray(rows.T)
    firsts = _run_starts(columns)  # Most voxels are just as the one before.
    colors, normals = np.split(columns.take(firsts, axis=1), 2)
    with np.errstate(all="ignore"):
        squares = (normals * normals).sum(axis=0)
    is_plain = (np.abs(colors - 0.5) <= 0.5).all() and (
        ~normals.any(axis=0) | (np.abs(squares - 1) < 1e-3)
    ).all()
    if not is_plain:  # Other programs write colours beyond white, and normals of any length.
        return None
    codes = np.vstack([np.rint(colors * COLOR_STEPS), _folded(normals)]).astype(np.uint8)
    runs = _run_starts(codes)
    repeats = np.diff(firsts.take(runs), append=len(rows)) - 1
    return np.vstack([codes.take(runs, axis=1), repeats & 255, repeats >> 8]).astype(np.uint8)


def _decoded(block: bytes, voxels: int) -> Array:
    data = zlib.decompressobj().decompress(block[1:], voxels * svdag.PAYLOAD.itemsize)
    if block[:1] == _EXACT:
        return np.frombuffer(data, np.float32).reshape(voxels, 6)
    planes = np.frombuffer(data, np.uint8).reshape(PLANES, -1)
    low, high = planes[5:].astype(np.int64)
    lengths = 1 + low + (high << 8)
    if block[:1] != _QUANTIZED or lengths.sum() != voxels:
        raise ValueError
    rows = np.hstack([planes[:3].T / COLOR_STEPS, _unfolded(planes[3:5])], dtype=np.float32)
    return rows.repeat(lengths, axis=0)


def _run_starts(columns: Array) -> Array:
    return np.flatnonzero(np.append(True, (columns[:, 1:] != columns[:, :-1]).any(axis=0)))


def _flipped(square: Array) -> Array:
    """The octahedral map lays the lower half of the sphere into the corners of a square."""
    flipped: Array = np.copysign(1 - np.abs(square[::-1]), square)
    return flipped


def _folded(normals: Array) -> Array:
    """(3, n) to (2, n) codes."""
    lengths = np.abs(normals).sum(axis=0)
    square = normals[:2] / np.where(lengths > 0, lengths, 1)
    square = np.where(normals[2] < 0, _flipped(square), square)
    return np.where(lengths > 0, np.rint((square + 1) * NORMAL_STEPS), NO_NORMAL)


def _unfolded(codes: Array) -> Array:
    """(2, n) codes to (n, 3)."""
    square = codes / NORMAL_STEPS - 1
    z = 1 - np.abs(square).sum(axis=0)
    normals = np.vstack([np.where(z < 0, _flipped(square), square), z]) * (codes[0] != NO_NORMAL)
    return unit_vectors(normals.T)
