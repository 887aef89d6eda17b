"""Keep the faces of a mesh for several passes, and find their shells with `kernels.shells`."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array, RowQueue, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import LATTICE_STEPS
from taichi_svo.core.mesh import Mesh, Triangles
from taichi_svo.kernels.forest import Forest
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.bins import Groups
from taichi_svo.storage.row_table import large_zeros
from taichi_svo.storage.spool import Spool, Stored
from taichi_svo.voxelize.kernels import shells as kernels
from taichi_svo.voxelize.lattice import Frame

FACES_AT_ONCE = 1 << 16  # It is fixed, so that no sum depends on the memory limit.
_MOST_FACES = 2**31 // 3
_PRIME = 2**31 - 1


class Faces:
    def __init__(self, mesh: Mesh, frame: Frame, budget: Budget) -> None:
        self.name, self.count, self.frame = mesh.name, mesh.triangle_count, frame
        if self.count > _MOST_FACES:
            raise InputError(f"{mesh.name}: a solid can have {_MOST_FACES:,} triangles at most.")
        self._low, high = frame.snapped(np.array(mesh.bounds()))
        self.scale = LATTICE_STEPS / max(LATTICE_STEPS, (high - self._low).max())
        self._spool, self._stored = Spool(budget), list[Stored]()

    def add(self, batch: Triangles, records: Array) -> None:
        """Keep a batch. Its snapped ``records`` serve, unless the grid clips the mesh."""
        points = self.frame.snapped(batch.corners) if self.frame.clips else records[:, :9]
        self._stored.append(Stored.put(self._spool, points.reshape(-1, 9)))

    def shrunk(self, points: Array) -> Array:
        """Return points of the grid's lattice on one that holds the whole mesh."""
        if not self.frame.clips:
            return points
        return np.asarray(np.rint((points - self._low) * self.scale), np.int32)

    def batches(self, scratch: Scratch) -> Iterator[tuple[kernels.FaceBatch, Array]]:
        """Yield the faces for kernels, and their (n, 3, 3) points on the grid's lattice."""
        queue = RowQueue(stored.load() for stored in self._stored)
        for span in spans(self.count, FACES_AT_ONCE):
            points = queue.take(span.stop - span.start).reshape(-1, 3, 3)
            if self.frame.clips:
                names = scratch.upload("names", (points % _PRIME).astype(np.int32))
                shapes = scratch.upload("points", self.shrunk(points))
            else:
                names = shapes = scratch.upload("points", points)
            yield kernels.FaceBatch(names, shapes, span.start, len(points)), points


class Shells:
    def __init__(self, device: Device, faces: Faces, budget: Budget) -> None:
        self.marks = large_zeros(faces.count, np.int32, budget)
        scratch, marks = Scratch(device), device.upload(self.marks)
        findings = scratch.filled("findings", 3, 0)
        edges = Groups(3 * faces.count, kernels.ROW_WIDTH, budget, for_cache=False)
        for batch, _ in faces.batches(scratch):
            rows = np.empty(3 * kernels.ROW_WIDTH * batch.count, np.int64)
            target = scratch.stand_in("rows", rows)
            device.launch(kernels.list_edges, batch, target, marks, findings)
            device.copy(target, rows, len(rows))
            edges.add(rows.reshape(-1, kernels.ROW_WIDTH))
        forest = Forest(device, 2 * faces.count, budget)
        neighbours = device.upload(large_zeros(3 * faces.count, np.int32, budget))
        links = kernels.Links(forest.parents, neighbours, marks, findings)
        for rows in edges:
            order = rows[:, 0] & -(1 << kernels.PLACE_BITS) | np.arange(len(rows))
            order.sort()  # This is several times as fast as an argsort.
            arrays = scratch.upload("rows", rows), scratch.upload("order", order)
            grouped = kernels.Edges(*arrays, len(rows), scratch.ints("originals", 2 * len(rows)))
            device.launch(kernels.pair_sides, grouped, links)
        device.launch(kernels.join_neighbours, links, faces.count)
        del edges, links, neighbours
        device.copy(marks, self.marks, faces.count)
        self.of_sides, self.count = forest.labels()
        found = device.download(findings, 3, np.int32).tolist()
        # A mesh is *clean* if each edge has just two faces, which run along it in opposite ways.
        self.is_clean = not found[kernels.IRREGULAR]
        self.is_one_clean_body = self.is_clean and self.count <= 2 + 2 * found[kernels.COLLAPSED]
        # It is *tangled* if it has a double-sided face, or an edge with more than two.
        self.is_tangled = bool(found[kernels.TANGLED])
