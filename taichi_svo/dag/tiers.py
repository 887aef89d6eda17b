"""The DAG is built in tiers of up to five levels, from the bricks up.

Five levels bound what must be reduced at once: 8**5 entries under one root. A tier's roots are
the entries of the next.
"""

from dataclasses import dataclass
from typing import NamedTuple

from taichi_svo.arrays import Array
from taichi_svo.storage.spool import Stored

TIER_LEVELS = 5


class Entries(NamedTuple):
    """Cells of one height in Morton order."""

    keys: Array  # int64
    values: Array  # uint64 masks for bricks; above them, uint32 references to nodes
    spans: Array  # int32, as in `Chunk.solid_spans`


# `Entries` whose values are ids in a generation's top level.
Roots = list[tuple[Stored, Stored, Stored]]


@dataclass
class Generation:
    """What one filling of the hash tables held. Its ids mean nothing to other generations."""

    levels: list[Stored]  # the distinct rows of each level, lowest first
    roots: Roots
