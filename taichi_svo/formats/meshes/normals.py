"""The normals of triangles, and smooth normals for meshes that store none, as tri_convert has.

The weights are from Max, *Weights for Computing Vertex Normals from Facet Normals*, 1999.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.mesh import PerCorner, Triangles, face_normals, unit_vectors
from taichi_svo.core.threads import prefetched
from taichi_svo.formats.meshes.kernels import triangles as kernels
from taichi_svo.kernels.corners import CornerUploader
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.host import host_device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.row_table import Excerpt, RowTable
from taichi_svo.storage.spool import Spool

# For fewer triangles, NumPy is done before the kernels have loaded.
LEAST_FOR_KERNELS = 1 << 19


@contextmanager
def device_for_mesh(triangle_count: int) -> Iterator[Device | None]:
    """The host with `kernels.triangles`, if that pays for a mesh of this size."""
    if triangle_count < LEAST_FOR_KERNELS:
        yield None
        return
    with host_device([kernels.__name__]) as device:
        yield device


def mean_normals(corner_normals: Array) -> Array:
    """A normal for each triangle from (n, 3, 3) unit normals at its corners."""
    return unit_vectors(corner_normals[:, 0] + corner_normals[:, 1] + corner_normals[:, 2])


def triangle_normals(batch: Triangles, mesh_triangles: int) -> Array:
    """(n, 3) float32: the batch's own, or the mean of its corners', or else those of its faces."""
    if batch.normals is not None:
        return batch.normals
    with device_for_mesh(mesh_triangles) as device:
        if device:
            return _found_by_kernel(device, batch)
    if batch.corner_normals is None:
        return face_normals(batch.corners)
    return or_face_normals(mean_normals(batch.corner_normals.expanded()), batch)


def or_face_normals(normals: Array, batch: Triangles) -> Array:
    """``normals``, with those of the faces in place of any that are zero."""
    x, y, z = normals.T
    missing = np.flatnonzero((x == 0) & (y == 0) & (z == 0))
    if len(missing):
        normals = normals.copy()
        normals[missing] = face_normals(batch.positions[missing].expanded())
    return normals


def _found_by_kernel(device: Device, batch: Triangles) -> Array:
    uploader, normals = CornerUploader(Scratch(device)), np.empty((len(batch), 3), np.float32)
    given = uploader.values("normals", batch.corner_normals or PerCorner(normals))
    positions, has_given = uploader.positions(batch.positions), batch.corner_normals is not None
    device.launch(kernels.find_normals, positions, len(batch), has_given, given, normals.ravel())
    return normals


def vertex_normals(
    batches: Iterable[tuple[Array, PerCorner]],
    vertex_count: int,
    triangle_count: int,
    budget: Budget,
) -> RowTable:
    """Unit normals, from batches of (n, 3) vertex indices with their positions."""
    table = RowTable(3, np.float32, budget, budget.vertex_bytes).expect(vertex_count)
    window = max(1, budget.vertex_bytes // 12)  # of vertices whose sums are in memory at once
    with device_for_mesh(triangle_count) as device:
        shares = _shares(device, prefetched(batches), vertex_count, budget)
        by_window = (
            _by_window(shares, vertex_count, window, budget) if vertex_count > window else [shares]
        )
        for span, window_shares in zip(spans(vertex_count, window), by_window, strict=True):
            sums = np.zeros((span.stop - span.start, 3), np.float32)
            for vertices, values in window_shares:
                _add_shares(device, vertices, values, sums)
            for part in spans(len(sums), budget.batch_triangles):
                table.append(unit_vectors(sums[part]))
    return table


def _shares(
    device: Device | None,
    batches: Iterable[tuple[Array, PerCorner]],
    vertex_count: int,
    budget: Budget,
) -> Iterator[tuple[Array, Array]]:
    """Vertices, and what to add to the normal of each, in an order that fixes the rounding."""
    bits = (vertex_count // budget.file_window).bit_length()
    has_begun = np.zeros((vertex_count >> bits) + 1, bool)  # for each 2**bits vertices
    for faces, positions in batches:
        vertices, shares = faces.reshape(-1), _corner_shares(device, Triangles(positions))
        if isinstance(positions, Excerpt):
            # A sum that begins in this batch can be made at once, and so need not wait in a file.
            places, is_new = positions.places.reshape(-1), ~has_begun[positions.rows >> bits]
            has_begun[positions.rows >> bits] = True
            sums = np.zeros((len(is_new), 3), np.float32)
            _add_shares(device, places, shares, sums)
            yield positions.rows[is_new], sums.compress(is_new, axis=0)
            later = np.flatnonzero(~is_new.take(places))
            vertices, shares = vertices.take(later), shares.take(later, axis=0)
        yield vertices, shares


def _by_window(
    shares: Iterable[tuple[Array, Array]], vertex_count: int, window: int, budget: Budget
) -> Iterator[Iterable[tuple[Array, Array]]]:
    """The same shares sorted by window, out of core, with vertices counted from its first."""
    spool, count = Spool(budget), -(-vertex_count // window)
    vertex_bins, share_bins = Bins(spool, count, 1, np.int32), Bins(spool, count, 3, np.float32)
    for vertices, values in shares:
        windows = vertices // window
        order = np.argsort(windows.astype(np.min_scalar_type(count)), kind="stable")
        counts = np.diff(
            np.searchsorted(windows.take(order), np.arange(count + 1, dtype=windows.dtype))
        )
        within = (vertices - windows * window).astype(np.int32, copy=False)
        vertex_bins.add_sorted(within.take(order)[:, None], counts)
        share_bins.add_sorted(values.take(order, axis=0), counts)
    for number in range(count):
        vertex_lists = (rows[:, 0] for rows in vertex_bins[number].segments())
        yield prefetched(zip(vertex_lists, share_bins[number].segments(), strict=True))


def _add_shares(device: Device | None, vertices: Array, shares: Array, sums: Array) -> None:
    if device:
        indices, values = np.ascontiguousarray(vertices, np.int32), device.upload(shares)
        device.launch(kernels.add_shares, indices, values, len(indices), sums.reshape(-1))
        return
    for axis in range(3):
        np.add.at(sums.reshape(-1), 3 * vertices.astype(np.intp) + axis, shares[:, axis])


def _corner_shares(device: Device | None, batch: Triangles) -> Array:
    """(3 n, 3): for each corner, its face's normal over the squared edges that meet there."""
    shares = np.empty((len(batch), 3, 3), np.float32)
    if device:
        positions = CornerUploader(Scratch(device)).positions(batch.positions)
        device.launch(kernels.weigh_corners, positions, len(batch), shares.reshape(-1))
        return shares.reshape(-1, 3)
    a, b, c = np.ascontiguousarray(batch.corners.reshape(-1, 9).T, np.float64).reshape(3, 3, -1)
    edges = b - a, c - b, a - c
    (ux, uy, uz), (vx, vy, vz) = edges[:2]
    normal = np.stack([uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx])
    ab, bc, ca = (x * x + y * y + z * z for x, y, z in edges)
    products = np.stack([ab * ca, bc * ab, ca * bc])
    products[products == 0] = np.inf
    with np.errstate(all="ignore"):
        for corner, product in enumerate(products):
            shares[:, corner] = (normal * (1 / product)).T
    return shares.reshape(-1, 3)
