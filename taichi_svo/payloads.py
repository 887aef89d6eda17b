"""Payloads on the host: six float32 values, a colour and a normal."""

from collections.abc import Sequence

import numpy as np

from taichi_svo import morton
from taichi_svo.arrays import Array
from taichi_svo.mesh import unit_vectors

CANCELLED = 1e-6  # a mean normal this short has no direction left


def mean_payload(children: Sequence[Array]) -> Array:
    """Mean colour and normalized mean normal of float32 (6,) payloads.

    The kernels round at the same steps, so it does not matter where a chunk ends.
    """
    mean: Array = sum(children, np.zeros(6, np.float32)) / np.float32(len(children))
    length = np.sqrt(mean[3] * mean[3] + mean[4] * mean[4] + mean[5] * mean[5])
    mean[3:] *= np.float32(1) / length if length > CANCELLED else np.float32(0)
    return mean


def pooled_payloads(sums: Array, counts: Array) -> Array:
    """(n, 6) payloads from the sums of ``counts`` payloads each."""
    colors = sums[:, :3] / counts[:, None]
    return np.hstack([colors, unit_vectors(sums[:, 3:])], dtype=np.float32)


def recolor(payload: Array, keys: Array, depth: int, mode: str, fixed: Sequence[float]) -> None:
    """Set the colours of the voxels with these keys. With no model to ask, its colour is fixed."""
    if mode == "linear":
        payload[:, :3] = morton.decode(keys)[:, ::-1] / (1 << depth)
    else:
        payload[:, :3] = (payload[:, 3:] + 1) / 2 if mode == "normal" else fixed
