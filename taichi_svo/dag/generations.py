"""What reducing a tree to a DAG leaves behind, for `merge` to finish.

A node is a *row* of uint32: for a brick, the two halves of its mask; above that, a number for each
of its eight children, 0 where there is none. Equal subtrees have equal rows, so a hash table for
each level finds the distinct nodes. A table numbers them from 1 as they first appear: their *ids*.

When the tables outgrow the memory limit they are stored, and start again empty. Each such filling
is a *generation*, as is each task's work on a cluster. Generations follow one another in
Morton order. An id means something only within its own generation.

The levels are reduced in *tiers* of five, from the bricks up, which bounds what must be at hand at
once: the 8**5 cells under one root. A tier takes such cells as its `Entries`: bricks for the first
tier, and for each other the roots of the tier below.
"""

from dataclasses import dataclass
from typing import NamedTuple

from taichi_svo.core.arrays import Array
from taichi_svo.storage.spool import Stored

TIER_LEVELS = 5


class Entries(NamedTuple):
    """Cells of one height in Morton order."""

    keys: Array  # int64
    values: Array  # uint64 masks for bricks; above them, uint32 addresses of nodes (see `merged`)
    spans: Array  # int32, as in `Chunk.solid_spans`


class Roots(NamedTuple):
    """Some of a tier's top cells, in Morton order."""

    keys: Stored
    ids: Stored  # in the generation's top level
    spans: Stored


@dataclass
class Generation:
    levels: list[Stored]  # for each level, lowest first, its distinct rows in the order of the ids
    roots: list[Roots]
