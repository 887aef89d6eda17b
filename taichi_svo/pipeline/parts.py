"""Sort the parts of a mesh into *rounds*, each of which is voxelized at once.

The parts of a round have boxes that share no brick, so the place of a brick tells its part. An
assembly needs about as many rounds as parts meet in one place, however many it has.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Grid
from taichi_svo.core.mesh import Bounds, Mesh
from taichi_svo.formats.meshes.derived import Subset
from taichi_svo.operations.kernels import booleans as kernels
from taichi_svo.pipeline.combining import with_labels
from taichi_svo.pipeline.devices import device_for, quickest
from taichi_svo.storage.spool import Spool, Stored


class Numbering:
    """The label of each triangle of several meshes, which are added in order."""

    def __init__(self, kind: str) -> None:
        self._kind, self._numbers = kind, list[Array]()
        self.names: list[str] = []

    def add_whole(self, name: str) -> int:
        self.names.append(name)
        return len(self.names)

    def add(self, mesh: Mesh, name: str, budget: Budget) -> None:
        """Materials of one name share a label. What has no name of its own takes the mesh's."""
        known = {"part": mesh.part_names, "material": mesh.material_names}.get(self._kind) or [""]
        own = np.zeros(mesh.triangle_count, np.int32)
        if len(known) > 1:
            batches = mesh.batches(budget.batch_triangles, attributes=True)
            columns = ((getattr(batch, f"{self._kind}s"), len(batch)) for batch in batches)
            np.concatenate(
                [np.zeros(n, int) if v is None else v for v, n in columns],
                out=own,
                casting="unsafe",
            )
        labels = np.zeros(len(known), np.int32)
        for used in np.flatnonzero(np.bincount(own)).tolist():
            is_shared = self._kind == "material" and known[used] and known[used] in self.names
            labels[used] = (
                self.names.index(known[used]) + 1
                if is_shared
                else self.add_whole(known[used] or name)
            )
        self._numbers.append(labels[own])

    def stored(self, budget: Budget) -> Stored:
        numbers, self._numbers = np.concatenate(self._numbers), []
        return Stored.put(Spool(budget), numbers)


@dataclass
class Round:
    mesh: Subset
    labels: Array
    boxes: Array  # (n, 2, 3): the first and the last brick of each part
    arch: str

    def labelled(self, chunk: Chunk) -> Chunk:
        low, width = (
            np.array(chunk.cell.corner) >> BRICK_HEIGHT,
            1 << max(0, chunk.cell.height - BRICK_HEIGHT),
        )
        near = np.flatnonzero(
            ((self.boxes[:, 0] < low + width) & (self.boxes[:, 1] >= low)).all(axis=1)
        )
        count = len(chunk.keys)
        places = np.zeros(count, np.int32)
        if len(near) > 1:
            with device_for(quickest(self.arch, 0), [kernels.__name__]) as device:
                boxes, found = device.upload(self.boxes[near]), device.empty(count, np.int32)
                device.launch(
                    kernels.find_boxes, device.upload(chunk.keys), count, boxes, len(near), found
                )
                places = device.download(found, count, np.int32)
        return with_labels(chunk, self.labels[near[places]].astype(np.uint16))


class Parts:
    """The boxes of a mesh's parts. The mesh is in the coordinates that the voxelizer takes."""

    def __init__(self, mesh: Mesh, numbers: Stored, count: int, budget: Budget) -> None:
        self._mesh, self._numbers, self.sizes = mesh, numbers, np.zeros(count + 1, np.int64)
        self._lows, self._highs = np.full((count + 1, 3), np.inf), np.full((count + 1, 3), -np.inf)
        done = 0
        for batch in mesh.batches(budget.batch_triangles, attributes=False):
            own, done = numbers.rows(done, done + len(batch)), done + len(batch)
            starts, columns = run_starts(own), np.ascontiguousarray(batch.corners.reshape(-1, 3).T)
            np.add.at(self.sizes, own[starts], np.diff(starts, append=len(own)))
            for extreme, found in ((np.minimum, self._lows), (np.maximum, self._highs)):
                extreme.at(found, own[starts], extreme.reduceat(columns, 3 * starts, axis=1).T)

    def rounds(self, grid: Grid, margin: float, arch: str) -> Iterator[Round]:
        """Yield the rounds. A part's voxels lie within ``margin`` voxels of its box."""
        labels = np.flatnonzero(self.sizes)
        corners = np.stack([self._lows[labels], self._highs[labels]], axis=1)
        voxels = grid.to_grid(corners + self._mesh.offset) if grid.is_cubic else corners
        voxels = np.clip(voxels + np.array([[-margin], [margin]]), 0, grid.last_voxel)
        boxes = voxels.astype(np.int32) >> BRICK_HEIGHT
        for chosen in _apart(boxes):
            is_chosen = np.isin(np.arange(len(self.sizes)), labels[chosen])
            box, count = (
                Bounds(self._mesh.name).add(corners[chosen]),
                int(self.sizes[is_chosen].sum()),
            )
            yield Round(
                Subset(self._mesh, self._numbers, is_chosen, count, box),
                labels[chosen],
                boxes[chosen],
                arch,
            )


def _apart(boxes: Array) -> Sequence[Array]:
    """Put each box into the first group in which it meets no other."""
    groups = np.zeros(len(boxes), np.intp)
    lows, highs = np.ascontiguousarray(boxes.transpose(1, 2, 0))
    for index, (low, high) in enumerate(boxes[..., None]):
        meets = ((lows[:, :index] <= high) & (highs[:, :index] >= low)).all(axis=0)
        groups[index] = np.bincount(
            groups[:index][meets], minlength=np.count_nonzero(meets) + 1
        ).argmin()
    return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
