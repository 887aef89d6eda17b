"""The faces of an indexed mesh in a spool, with the values of each corner and of each face."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.formats.meshes.polygons import triangulate
from taichi_svo.storage.spool import Spool, Stored

VERTEX = "vertex"  # the column of zero-based vertex indices, which all polygons have
Columns = dict[str, Array]


@dataclass
class _Block:
    count: int
    sizes: Stored | None  # of the polygons; None if all are triangles
    per_corner: dict[str, Stored] = field(default_factory=dict)
    per_face: dict[str, Stored] = field(default_factory=dict)


class FaceStore:
    """A store that takes polygons, and gives triangles once `triangulate` has been called.

    A column may be absent from some blocks. It is 0 there, or NaN if it holds floats.
    """

    def __init__(self, budget: Budget) -> None:
        self._spool = Spool(budget)
        self._blocks: list[_Block] = []
        self._empty: Columns = {}  # each column of triangles, without any rows
        self.lowest_vertex, self.highest_vertex = 0, -1

    @property
    def count(self) -> int:
        return sum(block.count for block in self._blocks)

    def has(self, column: str) -> bool:
        return column in self._empty

    def add(self, sizes: Array, per_corner: Columns, per_face: Columns | None = None) -> None:
        vertices = per_corner[VERTEX]
        if not len(vertices):
            return
        self.lowest_vertex = min(self.lowest_vertex, int(vertices.min()))
        self.highest_vertex = max(self.highest_vertex, int(vertices.max()))
        for name, values in per_corner.items():
            self._empty.setdefault(name, np.empty((0, 3, *values.shape[1:]), values.dtype))
        for name, values in (per_face or {}).items():
            self._empty.setdefault(name, values[:0].copy())
        stored_sizes = None if (sizes == 3).all() else Stored.put(self._spool, sizes)
        self._blocks.append(
            _Block(len(sizes), stored_sizes, self._put(per_corner), self._put(per_face or {}))
        )

    def triangulate(self, name: str, points_at: Callable[[Array], Array]) -> None:
        """Cut all polygons into triangles. ``points_at`` gives the positions of vertices."""
        for number, block in enumerate(self._blocks):
            if block.sizes is not None:
                vertices = block.per_corner[VERTEX].load()
                corners, faces = triangulate(name, block.sizes.load(), lambda: points_at(vertices))  # noqa: B023
                per_corner = {
                    n: s.load().take(corners.reshape(-1), axis=0)
                    for n, s in block.per_corner.items()
                }
                per_face = {n: s.load().take(faces, axis=0) for n, s in block.per_face.items()}
                self._blocks[number] = _Block(
                    len(faces), None, self._put(per_corner), self._put(per_face)
                )

    def batches(self, size: int, names: Collection[str] | None = None) -> Iterator[Columns]:
        """Yield the named columns, or all, for ``size`` triangles at a time. Corners are axis 1."""
        wanted = list(self._empty if names is None else names)
        pieces: list[Columns] = []
        held = 0
        for block in self._blocks:
            start = 0
            while start < block.count:
                stop = min(block.count, start + size - held)
                pieces.append({name: self._read(block, name, start, stop) for name in wanted})
                held, start = held + stop - start, stop
                if held == size:
                    yield _joined(pieces)
                    pieces, held = [], 0
        if pieces:
            yield _joined(pieces)

    def _put(self, columns: Columns) -> dict[str, Stored]:
        return {name: Stored.put(self._spool, values) for name, values in columns.items()}

    def _read(self, block: _Block, name: str, start: int, stop: int) -> Array:
        empty = self._empty[name]
        shape = (stop - start, *empty.shape[1:])
        if name in block.per_corner:
            return block.per_corner[name].rows(3 * start, 3 * stop).reshape(shape)
        if name in block.per_face:
            return block.per_face[name].rows(start, stop)
        return np.full(shape, np.nan if empty.dtype.kind == "f" else 0, empty.dtype)


def _joined(pieces: list[Columns]) -> Columns:
    if len(pieces) == 1:
        return pieces[0]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
