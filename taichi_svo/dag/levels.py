"""A level whose generations have been merged, in shares that are numbered independently.

A node's final *reference* is 1 plus its word offset in the level. Nodes stay in the order of
their first appearance, so the result depends neither on the generations nor on the shares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Stored


@dataclass
class Share:
    """The nodes that first appear in some consecutive generations."""

    rows: dict[int, Stored]  # by generation; the first row has the id 1
    # By generation: (id, reference in this share) of the rows that repeat one of these nodes.
    repeats: Bins
    # By generation, then by id: the reference in this share, or 0 for a repeat.
    firsts: dict[int, Stored] = field(default_factory=dict)
    nodes: int = 0
    words: int = 0


Level = Sequence[Share]


def words_in(level: Level) -> int:
    return sum(share.words for share in level)


def references(level: Level, generation: int, batch: int) -> Array:
    """The final reference of each id of a generation."""
    home = next(number for number, share in enumerate(level) if generation in share.rows)
    result: Array = level[home].firsts[generation].load() + np.uint32(words_in(level[:home]))
    result[0] = 0
    for number, share in enumerate(level[: home + 1]):
        start = words_in(level[:number])
        for repeats in share.repeats[generation].batches(batch):
            result[repeats[:, 0]] = repeats[:, 1] + start
    return result


def numbered_batches(rows: Stored, size: int) -> Iterator[tuple[slice, Array]]:
    """(ids, rows)."""
    first = 1
    for batch in rows.batches(size):
        yield slice(first, first + len(batch)), batch
        first += len(batch)


def children_of(rows: Array) -> Array:
    """(n, 8), zero where there is no child. A brick's children are the bytes of its mask."""
    return rows if rows.shape[1] == 8 else rows.view(np.uint8)
