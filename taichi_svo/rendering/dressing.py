"""Prepare voxels for a picture: colour their labels, and cut them open."""

import math
from dataclasses import replace

import numpy as np

from taichi_svo.core.channels import COLOR, LABEL, PAYLOAD
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.colors import label_colors
from taichi_svo.core.errors import OptionError
from taichi_svo.core.stream import VoxelSource
from taichi_svo.pipeline.combining import Combiner, changed


def colored_by_label(source: VoxelSource) -> VoxelSource:
    def colored(chunk: Chunk) -> Chunk:
        listed, shared = (
            {COLOR: colors.take(v[LABEL], axis=0)} for v in (chunk.channels, chunk.span_values)
        )
        return replace(chunk, channels=listed, span_values=shared)

    colors = label_colors(np.arange(1 << 16))
    return changed(source, PAYLOAD, colored)


def cut_open(
    combiner: Combiner, source: VoxelSource, axis: int, position: float | None
) -> VoxelSource:
    """Keep the voxels under a position. An oblique grid is cut along its nearest own plane."""
    grid, shape = combiner.grid, list(combiner.grid.shape)
    own = int(np.abs(np.array(grid.steps)[:, axis] / grid.spacing).argmax())
    step, middle = grid.steps[own][axis], grid.to_world(np.divide(shape, 2))[axis]
    layer = shape[own] / 2 + (0 if position is None else (position - middle) / step)
    if not 0.5 <= layer <= shape[own]:
        reach = abs(step) * shape[own] / 2
        raise OptionError(
            f"The cut must lie between {middle - reach:.6g} and {middle + reach:.6g}."
        )
    shape[own] = math.floor(layer + 0.5)
    return combiner.combined("intersect" if step > 0 else "subtract", source, combiner.box(shape))
