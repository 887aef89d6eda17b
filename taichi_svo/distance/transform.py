"""Turn voxels into a dense field of signed distances."""

import math
from collections.abc import Sequence

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError, OptionError
from taichi_svo.core.stream import VoxelSource, listed_chunks
from taichi_svo.distance import kernels
from taichi_svo.runtime.device import Device

_LINES_AT_ONCE = {True: 1 << 10, False: 1 << 14}  # by whether the device is the CPU


def field_bytes(shape: Sequence[int]) -> int:
    """Return the bytes of a field: a float32 for each cell, and the occupancy it is made from."""
    return math.prod(shape) * 9 // 2


def require_room(budget: Budget, shape: Sequence[int]) -> None:
    budget.require(f"A distance field of {' x '.join(map(str, shape))}", field_bytes(shape))


def distances_of(
    device: Device, source: VoxelSource, budget: Budget, margin: int = 0, box: Sequence[int] = ()
) -> Array:
    """Return float32 world distances for a ``box`` or the whole cube, plus a ``margin``."""
    grid = source.layout.grid
    _, high, deep = shape = tuple(cells + 2 * margin for cells in box or [grid.size] * 3)
    count, voxel_size = math.prod(shape), grid.voxel_size
    require_room(budget, shape)
    if max(shape) > kernels.LONGEST_LINE:
        raise OptionError(f"A dense field is at most {kernels.LONGEST_LINE} long. Use --band.")
    device.check_length(count, np.int32)
    bits = device.upload(_occupancy(source, budget, margin, shape))
    cells = device.empty(count, np.int32)
    device.launch(kernels.seed_surface, bits, shape, cells)
    for size, stride in zip(shape[::-1], (1, deep, high * deep), strict=True):
        lines = min(count // size, _LINES_AT_ONCE[device.is_cpu])
        stack = device.empty(kernels.ENTRY_WIDTH * lines * size, np.int32)
        # Threads of a GPU should touch neighbouring words; those of a CPU should not.
        line_step, entry_step = (size, 1) if device.is_cpu else (1, lines)
        for span in spans(count // size, lines):
            device.launch(
                kernels.sweep_lines,
                cells=cells,
                size=size,
                stride=stride,
                first_line=span.start,
                lines=span.stop - span.start,
                stack=stack,
                line_step=line_step,
                entry_step=entry_step,
            )
    device.launch(kernels.take_roots, bits, count, voxel_size, cells)
    values: Array = device.view(cells, count, np.int32)
    return values.view(np.float32).reshape(shape)


def _occupancy(source: VoxelSource, budget: Budget, margin: int, shape: Sequence[int]) -> Array:
    dense = np.zeros(-(-math.prod(shape) // 32) * 32, bool)
    for chunk in listed_chunks(source, budget.chunk_voxels(payload=True)):
        dense[(chunk.coords() + margin) @ np.array([shape[1] * shape[2], shape[2], 1])] = True
    if not dense.any():
        raise InputError("The tree has no voxels to measure distances to.")
    return np.packbits(dense, bitorder="little").view(np.int32)
