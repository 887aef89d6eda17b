"""Small NumPy helpers that several stages share."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def spans(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of at most ``size``."""
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def run_starts(values: Array) -> Array:
    """Index of the first element of each run of equal values."""
    first = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=first[1:])
    return np.flatnonzero(first)


def ranks_in_runs(lengths: Array) -> Array:
    """``0 .. length - 1`` for each of ``lengths``, joined."""
    lengths = lengths.astype(np.int64)
    ranks: Array = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return ranks


def halves(number: int) -> tuple[int, int]:
    """A number below 2**62 for `kernels.bits.joined`. Taichi's C API passes only 32 bits."""
    return number & 2**31 - 1, number >> 31


def point_bounds(points: Array) -> tuple[Array, Array]:
    """Lowest and highest float64 corner of ``(n, 3)`` points, n > 0. NaN propagates."""
    # NumPy reduces rows of three slowly, so fold most of the points into wide rows first.
    width = 256
    folded = len(points) // width * width
    low = high = points[folded:]
    if folded:
        wide = points[:folded].reshape(-1, width * 3)
        low = np.concatenate([low, wide.min(axis=0).reshape(-1, 3)])
        high = np.concatenate([high, wide.max(axis=0).reshape(-1, 3)])
    return low.min(axis=0).astype(np.float64), high.max(axis=0).astype(np.float64)
