"""A level of the DAG after `merge`: which rows are kept, and where each node lies.

In the file, a node takes one word for its mask and one for each child. Its *address* is 1 plus its
word offset within its level, which leaves 0 to mean no child. Nodes stand in the order of their
first appearance, so the file depends neither on the generations nor on the shares.

A level is cut into *shares* of consecutive generations, which workers number independently. Each
counts its *local addresses* from 1; adding the words of the shares before it gives the address.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.dag.format import check_size
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Stored

BRICK_ROW_WIDTH, NODE_ROW_WIDTH = 2, 8
ANSWER = np.dtype([("id", "<u4"), ("local_address", "<u4")])
_TRANSLATED_ROWS = 1 << 12


@dataclass
class Share:
    """The nodes that first appear in some consecutive generations."""

    rows: dict[int, Stored]  # of each of those generations, by its number; repeats included
    # For each of them, by id: the row's local address, or 0 if it repeats an earlier node.
    local_addresses: dict[int, Stored] = field(default_factory=dict, kw_only=True)
    # For every generation, also of later shares: an ANSWER for each row that repeats a node here.
    answers: Bins
    nodes: int = 0
    words: int = 0


Level = Sequence[Share]


def words_in(shares: Level) -> int:
    return sum(share.words for share in shares)


def addresses_by_id(level: Level, generation: int, batch: int) -> Array:
    """The address of each id of one generation. The id 0, for no child, keeps the address 0."""
    check_size(words_in(level))
    home = next(number for number, share in enumerate(level) if generation in share.rows)
    local = level[home].local_addresses[generation].load()
    addresses: Array = local + np.uint32(words_in(level[:home]))
    addresses[0] = 0
    for number, share in enumerate(level[: home + 1]):
        for rows in share.answers[generation].batches(batch):
            answers = rows.view(ANSWER).reshape(-1)
            addresses[answers["id"]] = answers["local_address"] + words_in(level[:number])
    return addresses


def translate(rows: Array, addresses: Array | None, result: Array) -> Array:
    """Fill ``result`` with the rows, their ids turned into addresses; as they are without any."""
    if addresses is None:
        result[:] = rows
    else:  # in pieces, because NumPy first widens the ids to 64 bits
        for span in spans(len(rows), _TRANSLATED_ROWS):
            result[span] = addresses.take(rows[span])
    return result


def batches_with_ids(rows: Stored, size: int) -> Iterator[tuple[slice, Array]]:
    """The rows of one generation, some at a time, with the range of their ids."""
    first = 1
    for batch in rows.batches(size):
        yield slice(first, first + len(batch)), batch
        first += len(batch)


def children_of(rows: Array) -> Array:
    """(n, 8), zero where there is no child. A brick's children are the bytes of its mask."""
    return rows if rows.shape[1] == NODE_ROW_WIDTH else rows.view(np.uint8)
