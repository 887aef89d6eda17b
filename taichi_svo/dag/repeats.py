"""Find equal rows on the host, by sorting their hashes. A collision costs time and nothing else."""

import numpy as np

from taichi_svo.core.arrays import Array, run_starts

MIX = np.arange(3, 11, 2, dtype=np.uint64) ** 23 * np.uint64(0x9E3779B97F4A7C15)  # any odd numbers


def hashes_of(rows: Array) -> Array:
    """Hash rows of up to four uint64. The high bits are the best mixed."""
    hashes: Array = rows @ MIX[: rows.shape[1]]
    return hashes


def find_repeats(rows: Array) -> tuple[Array, Array]:
    """Return the indices of the rows that equal an earlier one, and of each one's original."""
    # A key is a hash with the row's index in its low bits. Sorting them brings equal hashes
    # together in a run, which its earliest row leads.
    bits = len(rows).bit_length()
    keys = ((hashes_of(rows) >> bits) << bits) | np.arange(len(rows), dtype=np.uint64)
    keys.sort()
    followers = np.flatnonzero(((keys[1:] ^ keys[:-1]) >> bits) == 0) + 1
    starts = run_starts(keys[followers] >> bits)
    leaders = np.repeat(followers[starts] - 1, np.diff(starts, append=len(followers)))
    later, first = ((keys[at] & ((1 << bits) - 1)).astype(np.intp) for at in (followers, leaders))
    differences = rows[later] ^ rows[first]
    if differences.any():
        # Rows that only collide with their leader may still equal each other.
        collided = np.flatnonzero(differences.any(axis=1))
        _, lowest, kinds = np.unique(
            rows[later[collided]], axis=0, return_index=True, return_inverse=True
        )
        first[collided] = later[collided[lowest[kinds.reshape(-1)]]]
        return later[later != first], first[later != first]
    return later, first
