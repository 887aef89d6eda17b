"""Walk a scene graph, in which a node may be used many times, within limits."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError

Node = TypeVar("Node", bound=Hashable)

MOST_DEPTH = 1000
_MOST_NODES = 1_000_000  # counting each use


def walk(
    name: object, roots: Sequence[Node], expand: Callable[[Node], tuple[Array, Sequence[Node]]]
) -> Iterator[tuple[Node, Array]]:
    """Yield each use of each node, with its 4 x 4 matrix to the world.

    ``expand`` gives a node's own matrix and its children.
    """
    expanded = cache(expand)
    _check_size(name, roots, lambda node: expanded(node)[1])
    waiting: list[tuple[Node, Array]] = [(root, np.eye(4)) for root in reversed(roots)]
    while waiting:
        node, parent_to_world = waiting.pop()
        matrix, children = expanded(node)
        with np.errstate(all="ignore"):
            to_world = parent_to_world @ matrix
        yield node, to_world
        waiting += [(child, to_world) for child in reversed(children)]


def _check_size(
    name: object, roots: Sequence[Node], children_of: Callable[[Node], Sequence[Node]]
) -> None:
    """Refuse a graph that is too large or deep. Counting by level is quick even if uses double."""
    uses, total = Counter(roots), 0
    for _ in range(MOST_DEPTH + 1):
        if not uses:
            return
        total += uses.total()
        if total > _MOST_NODES:
            raise InputError(
                f"{name}: places over {_MOST_NODES:,} nodes, or has one inside itself. "
                "Merge its instances, or export a part."
            )
        below: Counter[Node] = Counter()
        for node, count in uses.items():
            for child in children_of(node):
                below[child] += count
        uses = below
    raise InputError(
        f"{name}: its nodes are nested over {MOST_DEPTH:,} deep, or one is inside itself. "
        "Flatten the scene."
    )
