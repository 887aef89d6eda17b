"""For a solid: the triangles above and below a partition."""

from collections.abc import Sequence

from taichi_svo.core import morton
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import Cell, Grid
from taichi_svo.runtime.device import Device
from taichi_svo.storage.bins import Bin
from taichi_svo.storage.spool import Spool
from taichi_svo.voxelize.partition import BinnedCell, Partitioner

_Z_BITS = morton.AXIS_BITS << 2


class Columns:
    """Takes `BinnedMesh.columns`. A column is cut finer when it is first asked for."""

    def __init__(
        self, device: Device, grid: Grid, budget: Budget, widest: Sequence[BinnedCell]
    ) -> None:
        self._partitioner = Partitioner(device, grid, budget, columns=True)
        self._spool = Spool(budget)
        self._widest = _by_key(widest)
        self._children: dict[Cell, dict[int, BinnedCell]] = {}

    def through(self, cell: Cell) -> Bin | None:
        """The triangles in the column of the partition that holds the cell's lowest voxel."""
        columns = self._widest
        while columns:
            height = next(iter(columns.values())).cell.height
            column = columns.get((cell.first_key & ~_Z_BITS) >> (3 * height))
            if column is None or self._partitioner.is_final(column):
                return column.triangles if column else None
            if column.cell not in self._children:
                self._children[column.cell] = _by_key(self._partitioner.split(column, self._spool))
            columns = self._children[column.cell]
        return None


def _by_key(columns: Sequence[BinnedCell]) -> dict[int, BinnedCell]:
    return {column.cell.key: column for column in columns}
