"""Walk a scene graph, in which a node may be used many times, within limits.

Its nodes and skins place things by 4 x 4 matrices, which act on column vectors.
"""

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


def composed(translations: Array, quaternions: Array, scales: Array) -> Array:
    """Return (..., 4, 4) matrices that scale, then rotate by (x, y, z, w), then translate."""
    with np.errstate(all="ignore"):
        length = np.linalg.norm(quaternions, axis=-1, keepdims=True)
        x, y, z, w = np.moveaxis(quaternions / np.where(length > 0, length, 1), -1, 0)
        rows = [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
        ]
        linear = np.moveaxis(np.array(rows), (0, 1), (-2, -1)) * scales[..., None, :]
    matrices = np.zeros((*np.broadcast_shapes(linear.shape[:-2], translations.shape[:-1]), 4, 4))
    matrices[..., :3, :3], matrices[..., :3, 3], matrices[..., 3, 3] = linear, translations, 1
    return matrices


def from_columns(values: Array) -> Array:
    """Return the 4 x 4 matrix of twelve numbers: the three axes, and then the origin."""
    return np.vstack([np.reshape(values, (4, 3)).T, [0, 0, 0, 1]])


def normal_matrices(matrices: Array) -> Array:
    """Return (..., 3, 3) matrices for normals as row vectors: inverses times a positive factor."""
    x, y, z = np.moveaxis(matrices[..., :3, :3], -1, 0)
    adjugate = np.stack([np.cross(y, z), np.cross(z, x), np.cross(x, y)], axis=-2)
    largest = np.abs(adjugate).max(axis=(-2, -1), keepdims=True)
    signs = np.where(is_mirror(matrices), -1, 1)[..., None, None]
    scaled: Array = adjugate * signs / np.where(largest > 0, largest, 1)
    return scaled


def is_mirror(matrices: Array) -> Array:
    x, y, z = np.moveaxis(matrices[..., :3, :3], -1, 0)
    mirrors: Array = (x * np.cross(y, z)).sum(axis=-1) < 0
    return mirrors


def blended(count: int, vertices: Array, joints: Array, weights: Array, poses: Array) -> Array:
    """Return (count, 4, 4) matrices: for each vertex, the weighted mean of its joints' poses.

    The first three arrays list the influences. A vertex without any stays where it is.
    """
    totals = np.bincount(vertices, weights, count)
    matrices = np.tile(np.eye(4), (count, 1, 1))
    for row, column in np.ndindex(3, 4):
        sums = np.bincount(vertices, weights * poses[joints, row, column], count)
        np.divide(sums, totals, out=matrices[:, row, column], where=totals > 0)
    return matrices


def moved_each(points: Array, matrices: Array) -> Array:
    """Return (n, 3) points, each moved by its own matrix."""
    moved: Array = np.einsum("nij,nj->ni", matrices[:, :3, :3], points) + matrices[:, :3, 3]
    return moved
