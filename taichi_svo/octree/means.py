"""The payload of an inner node."""

from collections.abc import Sequence

import numpy as np

from taichi_svo.arrays import Array

CANCELLED = 1e-6  # a mean normal this short has no direction left


def mean_payload(children: Sequence[Array]) -> Array:
    """Mean colour and normalized mean normal of float32 (6,) payloads.

    The kernels round at the same steps, so it does not matter where a chunk ends.
    """
    mean: Array = sum(children, np.zeros(6, np.float32)) / np.float32(len(children))
    length = np.sqrt(mean[3] * mean[3] + mean[4] * mean[4] + mean[5] * mean[5])
    mean[3:] *= np.float32(1) / length if length > CANCELLED else np.float32(0)
    return mean
