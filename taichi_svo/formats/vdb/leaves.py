"""The bytes of the leaves of one branch.

Only *active* voxels have values in the file. Each leaf has, with x running slowest:

    a mask of the active voxels | what the others are | for `BY_MASK`, a second mask | the values

The values begin with their size as an int64. It is negative if they are not compressed.
"""

import struct
import zlib
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT, Leaves, x_major
from taichi_svo.formats.vdb import kernels
from taichi_svo.runtime.device import Device

IN_LEAF, IN_LOWER = x_major(LEAF_HEIGHT).astype(np.int32), x_major(BRANCH_HEIGHT - LEAF_HEIGHT)
_PLACE_IN_LOWER = np.argsort(IN_LOWER)
# These flags say what the inactive voxels of a leaf, or the inactive tiles of a node, are.
ALL_BACKGROUND = b"\0"
BY_MASK = b"\3"  # the background where a bit is set, and minus that elsewhere
# Distances to a curved surface hardly shrink, and zlib would double the time of their file. So a
# branch is compressed only if that takes this share off a few of its leaves.
_WORTHWHILE, _TRIED = 0.12, 16


class EncodedLeaves(NamedTuple):
    keys: Array  # All three are in the file's order.
    masks: Array  # (n, 64) uint8, of the active voxels
    voxels: Array  # uint8

    def active_corners(self) -> Array:
        """Return the low and the high corner of each leaf's active voxels, as rows."""
        layers = self.masks.view(np.uint64)
        rows = np.bitwise_or.reduce(layers, axis=1)[:, None].view(np.uint8)
        columns = np.unpackbits(np.bitwise_or.reduce(rows, axis=1)[:, None], 1, bitorder="little")
        is_used = np.stack([layers != 0, rows != 0, columns != 0], axis=1)
        first, has_any = 8 * morton.decode(self.keys), is_used[:, 0].any(axis=1)
        lows, highs = first + is_used.argmax(axis=2), first + 7 - is_used[..., ::-1].argmax(axis=2)
        return np.vstack([lows[has_any], highs[has_any]])


def encode_dense(keys: Array, values: Array, active: Array, inside: Array | None) -> EncodedLeaves:
    """Encode leaves from (n, 512, ...) values and (n, 512) flags, both in `IN_LEAF` order."""
    order, masks = _file_order(keys), packed(active)
    kinds = np.full((len(keys), 1), (ALL_BACKGROUND if inside is None else BY_MASK)[0], np.uint8)
    heads = np.hstack([masks, kinds, *([] if inside is None else [~packed(inside)])])
    kept = values.reshape(-1, *values.shape[2:]).compress(active.reshape(-1), axis=0)
    sizes = np.bitwise_count(masks.view(np.uint64)).sum(axis=1, dtype=np.int64) * kept[:1].nbytes
    starts, body = (np.cumsum(sizes) - sizes)[order], kept.reshape(-1).view(np.uint8)
    is_zipped = _shrinks(body, starts, sizes[order])
    voxels = _joined(heads[order], body, starts, sizes[order], is_zipped)
    return EncodedLeaves(keys[order], masks[order], voxels)


def encode_field(leaves: Leaves, distances: Array, cpu: Device | None) -> EncodedLeaves:
    """Encode a field's leaves with a kernel, or several times slower with NumPy if no ``cpu``."""
    count = len(leaves.keys)
    if cpu is None or not count:
        values = leaves.dense(distances, np.inf).take(IN_LEAF, axis=1)
        return encode_dense(leaves.keys, values, np.isfinite(values), values == -np.inf)
    order, listed = _file_order(leaves.keys), np.bitwise_count(leaves.masks).reshape(-1)
    starts = np.cumsum(listed, dtype=np.int32) - listed
    sizes = 4 * np.add.reduceat(distances > -np.inf, starts[::8], dtype=np.int64)[order]
    ends, places = np.cumsum(kernels.HEAD_BYTES + sizes), np.empty(count, np.int32)
    places[order] = (firsts := ends - sizes) - kernels.HEAD_BYTES
    masks, voxels = np.empty((count, kernels.MASK_BYTES), np.uint8), np.empty(ends[-1], np.uint8)
    cpu.launch(
        kernels.encode_leaves,
        count=count,
        bricks=cpu.upload(leaves.masks),
        starts=starts,
        distances=cpu.upload(distances).view(np.int32),
        morton_keys=IN_LEAF,
        places=places,
        masks=masks.reshape(-1),
        encoded=voxels,
    )
    voxels[places + kernels.MASK_BYTES] = BY_MASK[0]
    voxels[firsts[:, None] + np.arange(-8, 0)] = (-sizes)[:, None].view(np.uint8)
    if _shrinks(voxels, firsts, sizes):
        heads = voxels[firsts[:, None] + np.arange(-kernels.HEAD_BYTES, -8)]
        voxels = _joined(heads, voxels, firsts, sizes, is_zipped=True)
    return EncodedLeaves(leaves.keys[order], masks[order], voxels)


def packed(flags: Array) -> Array:
    return np.packbits(flags, axis=-1, bitorder="little")


def zipped(values: bytes) -> bytes:
    """Return values after their size, and compressed if that makes them smaller."""
    packer = zlib.compressobj(1, wbits=13, memLevel=5)  # Small tables are quick to set up.
    data = packer.compress(values) + packer.flush()
    return struct.pack("<q", len(data)) + data if len(data) < len(values) else _plain(values)


def _plain(values: bytes) -> bytes:
    return struct.pack("<q", -len(values)) + values


def _pieces(body: Array, starts: Array, sizes: Array) -> list[bytes]:
    data = body.data
    return [bytes(data[place]) for place in map(slice, starts.tolist(), (starts + sizes).tolist())]


def _shrinks(body: Array, starts: Array, sizes: Array) -> bool:
    some = slice(None, None, len(starts) // _TRIED + 1)
    tried = _pieces(body, starts[some], sizes[some])
    return sum(len(zipped(piece)) - 8 for piece in tried) < (1 - _WORTHWHILE) * sum(map(len, tried))


def _joined(heads: Array, body: Array, starts: Array, sizes: Array, is_zipped: bool) -> Array:
    values = map(cache(zipped) if is_zipped else _plain, _pieces(body, starts, sizes))
    return np.frombuffer(b"".join(chain(*zip(heads, values, strict=True))), np.uint8)


def _file_order(keys: Array) -> Array:
    return np.argsort(_PLACE_IN_LOWER[keys % len(IN_LOWER)])
