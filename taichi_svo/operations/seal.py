"""Flood with a ball, which passes no gap that is narrower than itself.

The walls are dilated by the ball, flooded, and eroded again. A dilation needs room, so each adds 8
voxels on all sides, and each erosion takes them off. A large ball is a sum of several.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import BLOCK_HEIGHT, Cell, Grid
from taichi_svo.operations import flood
from taichi_svo.operations.kernels import shifting, sweep
from taichi_svo.operations.kernels.sweep import WIDEST_REACH, WINDOW
from taichi_svo.operations.shifting import Around, Shift, as_span, output_cells
from taichi_svo.runtime.steps import Resources, StepRunner, shared_out
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in

KERNEL_MODULES = [shifting.__name__, sweep.__name__]

_ROUNDEST = 8.2  # Of the balls that reach 8 voxels, this one is nearest to that in all directions.
_BLOCKS_AT_ONCE = 1 << 10


def sealed(runner: StepRunner, walls: StoredVoxels, radius: float, budget: Budget) -> StoredVoxels:
    """Return all that a ball of this radius in the world cannot reach. It may be 0."""
    balls, voxels, grids = list(_balls(walls.grid, radius)), walls, []
    for ball in balls:
        grids.append(voxels.grid)
        voxels = _swept(runner, voxels, voxels.grid.padded(WIDEST_REACH), ball, budget)
    voxels = flood.filled(runner, voxels, budget)
    for ball, grid in zip(balls[::-1], grids[::-1], strict=True):
        voxels = _swept(runner, voxels, grid, ball, budget)
    return voxels


def _balls(grid: Grid, radius: float) -> Iterator[Array]:
    """Yield balls as `sweep.sweep_blocks` takes them, whose sum has the radius."""
    stretches = np.divide(grid.spacing, min(grid.spacing))
    left = radius / min(grid.spacing) * (1 + 1e-9)
    y, z = np.indices((2 * WIDEST_REACH + 1,) * 2).reshape(2, -1)
    aside = ((y - WIDEST_REACH) * stretches[1]) ** 2 + ((z - WIDEST_REACH) * stretches[2]) ** 2
    while left >= 1:
        own, left = (left, 0) if left < WIDEST_REACH + 1 else (_ROUNDEST, left - WIDEST_REACH)
        rows = np.argsort(aside)[: np.count_nonzero(aside <= own**2)]
        reaches = (np.sqrt(own**2 - aside[rows]) / stretches[0]).astype(int)
        falls = -np.diff(reaches, append=0)
        yield np.column_stack([WINDOW * z[rows] + y[rows], falls]).astype(np.int32)


def _swept(
    runner: StepRunner, voxels: StoredVoxels, grid: Grid, ball: Array, budget: Budget
) -> StoredVoxels:
    """Dilate onto a grid that is larger than the voxels' own, or erode onto a smaller one."""
    erodes = grid.shape < voxels.grid.shape
    low = np.full(3, 0 if erodes else -_Sweep.reach)
    roomy = replace(grid, depth=max(grid.depth, BLOCK_HEIGHT))
    cells = list(output_cells(voxels, low, roomy, budget, _Sweep.reach))
    return StoredVoxels(grid, shared_out(runner, partial(_sweep, grid, low, ball), cells))


def _sweep(
    grid: Grid, low: Array, ball: Array, cells: Sequence[tuple[Cell, Around]], resources: Resources
) -> Iterator[StoredChunk]:
    for cell, around in cells:
        if (full := as_span(cell, around)) is not None:
            yield from stored_in(resources.spool, [full])
            continue
        work = _Sweep(resources.device, cell, around, low)
        work.ball, work.erodes = ball, not low.any()
        chunks = work.chunks(64 * resources.budget.batch_triangles)
        if cell.height > grid.depth:
            chunks = (replace(chunk, cell=Cell(grid.depth)) for chunk in chunks)
        yield from stored_in(resources.spool, chunks)


class _Sweep(Shift):
    reach = 2 * WIDEST_REACH
    ball: Array
    erodes: bool

    def _masks_of(self, blocks: Array) -> Array:
        device, most = self._device, min(len(blocks), _BLOCKS_AT_ONCE)
        windows, swept = (device.empty(most * rows**2, np.int32) for rows in (WINDOW, 16))
        masks, found = device.empty(64 * most, np.uint64), [np.empty(0, np.uint64)]
        for some in (blocks[span] for span in spans(len(blocks), _BLOCKS_AT_ONCE)):
            device.launch(
                sweep.sweep_blocks,
                around=self._around,
                blocks=device.upload(some),
                count=len(some),
                ball=device.upload(self.ball),
                ball_rows=len(self.ball),
                erodes=self.erodes,
                windows=windows,
                swept=swept,
                masks=masks,
            )
            found.append(device.download(masks, 64 * len(some), np.uint64))
        return np.concatenate(found)
