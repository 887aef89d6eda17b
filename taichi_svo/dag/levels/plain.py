"""Lay tables without mirrors out as the words of an .svdag."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.dag import format as svdag
from taichi_svo.dag.assemble import MOST_OCTANTS, Counts, Octants, Write
from taichi_svo.dag.levels.tables import Levels, looked_up, table_of
from taichi_svo.dag.merge import children_of
from taichi_svo.storage.row_table import RowTable


def write_words(levels: Levels, budget: Budget, write: Write) -> Counts:
    """Write the words of the DAG in order, from the first to the last."""
    if not levels:
        write(0, np.zeros(1, np.uint32))
        return Counts(1, 1)
    position, octants = 0, Octants()
    for level, below in zip(levels, [*levels[1:], None], strict=True):
        start_below = position + sum(int(_sizes(rows).sum()) for rows in level.batches())
        svdag.check_size(start_below + MOST_OCTANTS)
        addresses = None if below is None else table_of(_addresses(below), 1, budget)
        for rows in level.batches():
            if addresses is None:
                children = octants.addresses(children_of(rows))
            else:
                children = looked_up(addresses, rows)[..., 0]
            words = svdag.pack_nodes(children, start_below)
            write(position, words)
            position += len(words)
    write(position, svdag.SWAP_AXES[octants.masks].astype(np.uint32))
    return Counts(sum(map(len, levels)) + len(octants.masks), position + len(octants.masks))


def _sizes(rows: Array) -> Array:
    sizes: Array = 1 + np.bitwise_count(svdag.child_masks(children_of(rows))).astype(np.int64)
    return sizes


def _addresses(level: RowTable) -> Iterator[Array]:
    """Yield 1 plus each node's offset in its level, in batches."""
    start = 1
    for sizes in map(_sizes, level.batches()):
        yield start + np.cumsum(sizes) - sizes
        start += int(sizes.sum())
