"""The sheets in which a surface passes through a cube, for each choice of inside corners.

The table is derived, not listed. On each side of the cube, a segment cuts off each run of outside
corners. That depends on the side alone, so neighbouring cubes agree, and the segments close into
*loops*, one around each sheet.

A side is *doubled* if one loop has two segments on it. If it is doubled in both of its cubes, their
vertices would be joined twice. Both then cut off the inside corners instead, which parts the loops
(Wenger, *Isosurfaces*, 2013). No cube has two doubled sides.

A corner is x + 2y + 4z. An edge is 4 times its axis, plus its place along the next two axes.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from taichi_svo.core.arrays import Array

# An entry has two bits for each edge's loop, then the loops' number, and 1 plus a doubled side.
COUNT_SHIFT, SIDE_SHIFT = 24, 27
PARTED = 256  # This is added to a case whose inside corners are cut off.


@cache
def loop_table() -> Array:
    """Return the entries of the 256 cases, and again with their loops parted."""
    cases = [*range(256), *range(255, -1, -1)]
    return np.array([_entry(case) for case in cases], np.int32)


def _entry(case: int) -> int:
    loops = list(_loops(case))
    entry = sum(number << (2 * edge) for number, loop in enumerate(loops) for edge in loop)
    doubled = (n for n, (_, edges) in enumerate(_SIDES, 1) for loop in loops if {*edges} <= {*loop})
    return entry | len(loops) << COUNT_SHIFT | next(doubled, 0) << SIDE_SHIFT


def _sides() -> Iterator[list[int]]:
    """Yield the corners of each axis's low and high side, counter-clockwise from outside."""
    for axis in range(3):
        u, v = 1 << (axis + 1) % 3, 1 << (axis + 2) % 3
        yield [0, v, u + v, u]
        yield [(1 << axis) + corner for corner in (0, u, u + v, v)]


def _edge(one: int, other: int) -> int:
    axis = (one ^ other) >> 1
    return 4 * axis + (one >> (axis + 1) % 3 & 1) + 2 * (one >> (axis + 2) % 3 & 1)


_SIDES = [(side, list(map(_edge, side, side[1:] + side[:1]))) for side in _sides()]


# Each edge has its number, its lower corner and its upper corner here.
EDGES = [(_edge(n, n + step), n, n + step) for step in (1, 2, 4) for n in range(8) if not n & step]


def _loops(case: int) -> Iterator[list[int]]:
    following = {}
    for corners, edges in _SIDES:
        is_outside = [not case >> corner & 1 for corner in corners * 3]
        for start in range(4):
            if is_outside[start + 1] and not is_outside[start]:
                following[edges[start]] = edges[(is_outside.index(False, start + 1) - 1) % 4]
    while following:
        loop = [min(following)]
        while (edge := following.pop(loop[-1])) != loop[0]:
            loop.append(edge)
        yield loop
