"""Arrays for random access, which may be larger than the memory limit."""

import tempfile

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import MEGABYTE, Budget
from taichi_svo.storage.spool import write_all, writing_scratch


def large_zeros(count: int, dtype: DTypeLike, budget: Budget) -> Array:
    """Return zeros in memory or, beyond the budget's share, in a scratch file that is mapped."""
    size = count * np.dtype(dtype).itemsize
    if size <= budget.spool:
        return np.zeros(count, dtype)
    with writing_scratch(budget), tempfile.TemporaryFile(dir=budget.temp_dir, buffering=0) as file:
        # The zeros are written out, or a full disk would later end the process without a word.
        for span in spans(size, MEGABYTE):
            write_all(file, bytes(span.stop - span.start))
        return np.asarray(np.memmap(file, dtype, "r+", shape=(count,)))
