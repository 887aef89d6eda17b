"""The triangles of marching cubes (Lorensen and Cline, 1987), for each choice of inside corners.

The table is derived, not listed. On each side of the cube, a segment cuts off each run of inside
corners. That depends on the side alone, so neighbouring cubes agree, and the segments close into
loops. Those are cut into triangles by diagonals that lie in no side, where a neighbour might put
one too. So every edge of the mesh has exactly two triangles.

A corner is x + 2y + 4z, and an edge is ``3 * its lower corner + its axis``.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from taichi_svo.core.arrays import Array

NO_EDGE = -1
_Triangles = list[tuple[int, int, int]]


@cache
def triangle_table() -> Array:
    """Return (256, 5, 3) edges by case, counter-clockwise from outside and padded with NO_EDGE."""
    table = np.full((256, 5, 3), NO_EDGE)
    for case in range(1, 255):
        triangles = [triangle for loop in _loops(case) for triangle in next(_triangulations(loop))]
        table[case, : len(triangles)] = triangles
    return table


def _sides() -> Iterator[list[int]]:
    """Yield the corners of each side, counter-clockwise from outside the cube."""
    for axis in range(3):
        u, v = 1 << (axis + 1) % 3, 1 << (axis + 2) % 3
        yield [0, v, u + v, u]
        yield [(1 << axis) + corner for corner in (0, u, u + v, v)]


def _edges_of(side: list[int]) -> list[int]:
    return [3 * min(a, b) + ((a ^ b) >> 1) for a, b in zip(side, side[1:] + side[:1], strict=True)]


_SIDES = [(side, _edges_of(side)) for side in _sides()]


def _loops(case: int) -> Iterator[list[int]]:
    following = {}
    for corners, edges in _SIDES:
        is_inside = [bool(case >> corner & 1) for corner in corners * 3]
        for start in range(4):
            if is_inside[start + 1] and not is_inside[start]:
                following[edges[start]] = edges[(is_inside.index(False, start + 1) - 1) % 4]
    while following:
        loop = [min(following)]
        while (edge := following.pop(loop[-1])) != loop[0]:
            loop.append(edge)
        yield loop


def _triangulations(loop: list[int]) -> Iterator[_Triangles]:
    """Yield each allowed triangulation of a polygon whose last and first corner are joined."""

    def may_join(first: int, second: int) -> bool:
        return second == first + 1 or not any(
            {loop[first], loop[second]} <= {*e} for _, e in _SIDES
        )

    if len(loop) < 3:
        yield []
    for tip in range(1, len(loop) - 1):
        if may_join(0, tip) and may_join(tip, len(loop) - 1):
            for before in _triangulations(loop[: tip + 1]):
                for after in _triangulations(loop[tip:]):
                    yield [*before, (loop[0], loop[tip], loop[-1]), *after]
