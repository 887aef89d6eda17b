"""Small NumPy helpers that several stages share."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from taichi_svo.core.errors import InputError

Array: TypeAlias = NDArray[Any]


def spans(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of at most ``size``."""
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def run_starts(values: Array) -> Array:
    """Return the index of the first element of each run of equal values."""
    first = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=first[1:])
    return np.flatnonzero(first)


def ranks_in_runs(lengths: Array) -> Array:
    """Return ``0 .. length - 1`` for each of ``lengths``, joined into one array."""
    lengths = lengths.astype(np.int64)
    ranks: Array = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return ranks


class RowQueue:
    """A queue that takes rows in batches and hands them out in portions of any size."""

    def __init__(self, batches: Iterator[Array]) -> None:
        self._batches = batches
        self._held: list[Array] = []

    def take(self, count: int) -> Array:
        """Return the next ``count`` rows. It must be at least 1, and no more than are left."""
        missing = count - sum(map(len, self._held))
        while missing > 0:
            self._held.append(next(self._batches))
            missing -= len(self._held[-1])
        last, rest = np.split(self._held.pop(), [missing] if missing else [count])
        taken, self._held = np.concatenate([*self._held, last]), [rest]
        return taken


def halves(number: int) -> tuple[int, int]:
    """Split a number below 2**62 for `kernels.bits.joined`, as the C API passes only 32 bits."""
    return number & (2**31 - 1), number >> 31


def moved_in_place(points: Array, offset: Iterable[float]) -> Array:
    """Add an offset to (..., 3) points. NumPy takes three times as long to broadcast it."""
    for axis, step in enumerate(offset):
        points[..., axis] += step
    return points


def point_bounds(points: Array) -> tuple[Array, Array]:
    """Return the low and high float64 corner of ``(n, 3)`` points, n > 0. NaN propagates."""
    # NumPy reduces rows of three slowly, so fold most of the points into wide rows first.
    width = 256
    folded = len(points) // width * width
    low = high = points[folded:]
    if folded:
        wide = points[:folded].reshape(-1, width * 3)
        low = np.concatenate([low, wide.min(axis=0).reshape(-1, 3)])
        high = np.concatenate([high, wide.max(axis=0).reshape(-1, 3)])
    return low.min(axis=0).astype(np.float64), high.max(axis=0).astype(np.float64)


def triples(
    name: object, what: str, values: object, count: int | None = None, any_rank: bool = False
) -> Array:
    """Return ``values`` as an (n, 3) array of finite numbers, or with ``any_rank`` as (..., 3)."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(())
    if array.shape == (0,):
        array = array.reshape(0, 3)
    row = array.shape[-1:] if any_rank else array.shape[1:]
    if row != (3,) or array.dtype.kind not in "iuf" or count not in (None, len(array)):
        rows = "n" if count is None else count
        raise InputError(f"{name}: {what} must be numbers of shape ({rows}, 3), not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: {what} hold NaN or infinite values. Remove them.")
    return array
