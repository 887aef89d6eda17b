"""The leaves of one branch as bytes.

Only *active* voxels have values in the file. Each leaf has, with x running slowest:

    a mask of the active voxels | what the others are | for `BY_MASK`, a second mask | the values
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT, Leaves, x_major
from taichi_svo.formats.vdb import kernels
from taichi_svo.runtime.device import Device

IN_LEAF, IN_LOWER = x_major(LEAF_HEIGHT).astype(np.int32), x_major(BRANCH_HEIGHT - LEAF_HEIGHT)
_PLACE_IN_LOWER = np.argsort(IN_LOWER)
# What the inactive voxels of a leaf, or the inactive tiles of a node, are:
ALL_BACKGROUND = b"\0"
BY_MASK = b"\3"  # the background where a bit is set, and minus that elsewhere


class EncodedLeaves(NamedTuple):
    keys: Array
    masks: Array  # (n, 64) uint8, of the active voxels. This and the next are in the file's order.
    voxels: Array  # uint8


def encode_dense(keys: Array, values: Array, active: Array, inside: Array | None) -> EncodedLeaves:
    """From (n, 512, ...) values and (n, 512) flags, in `IN_LEAF` order."""
    order, masks = _file_order(keys), packed(active)
    kinds = np.full((len(keys), 1), (ALL_BACKGROUND if inside is None else BY_MASK)[0], np.uint8)
    heads = np.hstack([masks, kinds, *([] if inside is None else [~packed(inside)])])
    kept = values.reshape(-1, *values.shape[2:]).compress(active.reshape(-1), axis=0)
    sizes = np.bitwise_count(masks.view(np.uint64)).sum(axis=1, dtype=np.int64) * kept[:1].nbytes
    ends, body = np.cumsum(sizes), kept.reshape(-1).view(np.uint8).data
    places = map(slice, (ends - sizes)[order].tolist(), ends[order].tolist())
    parts = zip(heads[order], map(body.__getitem__, places), strict=True)
    return EncodedLeaves(keys, masks[order], np.frombuffer(b"".join(chain(*parts)), np.uint8))


def encode_field(leaves: Leaves, distances: Array, cpu: Device | None) -> EncodedLeaves:
    """A kernel is several times as fast as NumPy, which does the work if there is no ``cpu``."""
    count = len(leaves.keys)
    if cpu is None or not count:
        values = leaves.dense(distances, np.inf).take(IN_LEAF, axis=1)
        return encode_dense(leaves.keys, values, np.isfinite(values), values == -np.inf)
    order, listed = _file_order(leaves.keys), np.bitwise_count(leaves.masks).reshape(-1)
    starts = np.cumsum(listed, dtype=np.int32) - listed
    actives = np.add.reduceat(distances > -np.inf, starts[::8], dtype=np.int16)
    sizes, places = kernels.HEAD_BYTES + 4 * actives[order], np.empty(count, np.int32)
    places[order] = np.cumsum(sizes) - sizes
    masks, voxels = np.empty((count, kernels.MASK_BYTES), np.uint8), np.empty(sizes.sum(), np.uint8)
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
    return EncodedLeaves(leaves.keys, masks[order], voxels)


def packed(flags: Array) -> Array:
    return np.packbits(flags, axis=-1, bitorder="little")


def _file_order(keys: Array) -> Array:
    return np.argsort(_PLACE_IN_LOWER[keys % len(IN_LOWER)])
