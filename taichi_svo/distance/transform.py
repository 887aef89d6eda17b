"""From voxels to signed distances."""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.stream import VoxelSource
from taichi_svo.distance import kernels
from taichi_svo.runtime.device import Device

_LINES_AT_ONCE = {True: 1 << 10, False: 1 << 14}  # by whether the device is the CPU


def field_bytes(size: int) -> int:
    """A float32 for each cell, and the occupancy that it is made from."""
    return size**3 * 9 // 2


def require_room(budget: Budget, size: int) -> None:
    budget.require(f"A distance field of {size}^3", field_bytes(size))


def distances_of(device: Device, source: VoxelSource, budget: Budget, margin: int = 0) -> Array:
    """(n, n, n) float32 in world units, for the grid with ``margin`` empty voxels around it."""
    size = source.layout.grid.size + 2 * margin
    require_room(budget, size)
    device.check_length(size**3, np.int32)
    bits = device.upload(_occupancy(source, budget, margin))
    cells = device.empty(size**3, np.int32)
    device.launch(kernels.seed_surface, bits, size, cells)
    lines = min(size * size, _LINES_AT_ONCE[device.is_cpu])
    stack = device.empty(kernels.ENTRY_WIDTH * lines * size, np.int32)
    # Threads of a GPU should touch neighbouring words; those of a CPU should not.
    line_step, entry_step = (size, 1) if device.is_cpu else (1, lines)
    for stride in (1, size, size * size):
        for span in spans(size * size, lines):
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
    device.launch(kernels.take_roots, bits, size**3, source.layout.grid.voxel_size, cells)
    values: Array = cells if device.is_cpu else device.download(cells, size**3, np.int32)
    return values.view(np.float32).reshape(size, size, size)


def _occupancy(source: VoxelSource, budget: Budget, margin: int) -> Array:
    size = source.layout.grid.size + 2 * margin
    dense = np.zeros(-(-(size**3) // 32) * 32, bool)
    for chunk in source.chunks(budget.chunk_voxels(payload=True)):
        dense[(chunk.coords() + margin) @ np.array([size * size, size, 1])] = True
    if not dense.any():
        raise InputError("The tree has no voxels to measure distances to.")
    return np.packbits(dense, bitorder="little").view(np.int32)
