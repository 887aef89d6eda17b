"""Smooth normals for meshes that store none, as tri_convert makes them.

The weights are from Max, *Weights for Computing Vertex Normals from Facet Normals*, 1999.
"""

import tempfile
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.mesh import unit_vectors
from taichi_svo.core.prefetch import prefetched
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.records import RandomAccess
from taichi_svo.storage.spool import Spool, write_all

_NORMAL = np.dtype(("<f4", 3))


class Table(Protocol):
    def take(self, indices: Array, /) -> Array: ...


class _InMemory:
    def __init__(self, rows: Array) -> None:
        self._rows = rows

    def take(self, indices: Array) -> Array:
        return self._rows.take(indices, axis=0)


def mean_normals(corner_normals: Array) -> Array:
    """A normal for each triangle from (n, 3, 3) unit normals at its corners."""
    return unit_vectors(corner_normals[:, 0] + corner_normals[:, 1] + corner_normals[:, 2])


def vertex_normals(
    batches: Iterable[tuple[Array, Array]], vertex_count: int, budget: Budget
) -> Table:
    """Unit normals, from batches of ((n, 3) vertex indices, (n, 3, 3) corner positions)."""
    window = max(1, budget.file_window // _NORMAL.itemsize)
    batches = prefetched(batches)
    if vertex_count <= window:
        sums = np.zeros((3, vertex_count), np.float32)
        for faces, corners in batches:
            _accumulate(sums, faces.reshape(-1), _contributions(corners))
        return _InMemory(unit_vectors(np.ascontiguousarray(sums.T)))

    bins = Bins(Spool(budget), -(-vertex_count // window), 4, np.int32)
    for faces, corners in batches:
        windows, within = np.divmod(faces.reshape(-1), window)
        rows = np.empty((len(within), 4), np.int32)
        rows[:, 0], rows[:, 1:] = within, _contributions(corners).T.view(np.int32)
        bins.add(windows, rows)
    file = tempfile.TemporaryFile(dir=budget.temp_dir, buffering=0)  # noqa: SIM115
    for number, span in enumerate(spans(vertex_count, window)):
        sums = np.zeros((3, span.stop - span.start), np.float32)
        for rows in bins[number].batches(budget.batch_triangles):
            _accumulate(sums, rows[:, 0], rows[:, 1:].T.view(np.float32))
        for part in spans(sums.shape[1], budget.batch_triangles):
            write_all(file, unit_vectors(np.ascontiguousarray(sums[:, part].T)))
    return RandomAccess.of_scratch(file, _NORMAL, vertex_count, budget.file_window)


def _accumulate(sums: Array, indices: Array, contributions: Array) -> None:
    indices = indices.astype(np.intp)
    for total, values in zip(sums, contributions, strict=True):
        np.add.at(total, indices, values)


def _contributions(corners: Array) -> Array:
    """(axis, 3 * triangle + corner): the face's normal over the squared edges at the corner.

    In the mesh's own order, so that the sums round alike for any batch size.
    """
    a, b, c = np.ascontiguousarray(corners.reshape(-1, 9).T, np.float64).reshape(3, 3, -1)
    edges = b - a, c - b, a - c
    (ux, uy, uz), (vx, vy, vz) = edges[:2]
    normal = np.stack([uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx])
    ab, bc, ca = (x * x + y * y + z * z for x, y, z in edges)
    products = np.stack([ab * ca, bc * ab, ca * bc])
    products[products == 0] = np.inf
    with np.errstate(all="ignore"):
        weighted = np.empty((3, len(corners), 3), np.float32)
        for corner, product in enumerate(products):
            weighted[:, :, corner] = normal * (1 / product)
    return weighted.reshape(3, -1)
