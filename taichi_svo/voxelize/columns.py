"""For a solid: the triangles above and below a partition."""

from collections.abc import Sequence

from taichi_svo import morton
from taichi_svo.budget import Budget
from taichi_svo.chunks import Cell
from taichi_svo.storage.bins import Bin
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.partition import Part, Partitioner

_Z_BITS = morton.AXIS_BITS << 2


def column_partitioner(job: Job, budget: Budget) -> Partitioner:
    return Partitioner(job.layout.depth, job.partition_height, budget, columns=True)


class Columns:
    """``shafts`` are the triangles binned in x and y. A bin is cut finer when first asked for."""

    def __init__(self, job: Job, budget: Budget, shafts: Sequence[Part]) -> None:
        self._partitioner, self._spool = column_partitioner(job, budget), Spool(budget)
        self._top = _by_key(shafts)
        self._children: dict[Cell, dict[int, Part]] = {}

    def through(self, cell: Cell) -> Bin | None:
        """The triangles in the column of the partition that holds the cell's lowest voxel."""
        parts = self._top
        while parts:
            height = next(iter(parts.values())).cell.height
            part = parts.get((cell.first_key & ~_Z_BITS) >> 3 * height)
            if part is None or self._partitioner.is_final(part):
                return part.triangles if part else None
            if part.cell not in self._children:
                self._children[part.cell] = _by_key(self._partitioner.split(part, self._spool))
            parts = self._children[part.cell]
        return None


def _by_key(parts: Sequence[Part]) -> dict[int, Part]:
    return {part.cell.key: part for part in parts}
