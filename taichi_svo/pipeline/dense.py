"""A dense array of a volume, in memory."""

import math
from contextlib import nullcontext

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import FRACTION, LABEL, Channel
from taichi_svo.core.stream import VoxelSource, listed_chunks
from taichi_svo.formats.voxels import kernels, mask_kernels
from taichi_svo.formats.voxels.strips import Strips, ValueStrips
from taichi_svo.kernels.entries import Entries
from taichi_svo.pipeline.devices import device_for, quickest
from taichi_svo.runtime.host import host_device
from taichi_svo.runtime.scratch import Scratch

_LEAST_FOR_KERNELS = 1 << 20  # NumPy sets fewer cells before the kernels would have loaded.


def dense_array(
    source: VoxelSource, channels: tuple[Channel, ...], budget: Budget, arch: str
) -> Array:
    """Return the values of one channel, or without any a mask."""
    shape, limit = source.layout.grid.output_shape, budget.chunk_voxels(payload=True)
    cell = channels[0].filled(1) if channels else np.zeros(1, bool)
    budget.require(f"A dense grid of {' x '.join(map(str, shape))}", math.prod(shape) * cell.nbytes)
    dense = np.zeros(shape + cell.shape[1:], cell.dtype)
    if dense.size < _LEAST_FOR_KERNELS or {*channels} - {LABEL, FRACTION}:
        for chunk in listed_chunks(source, limit):
            dense[tuple(chunk.coords().T)] = chunk.channels[channels[0]] if channels else True
        return dense
    with host_device([mask_kernels.__name__]) if not channels else nullcontext() as cpu:
        if cpu and dense.size <= cpu.max_length(np.uint8):
            for chunk in source.chunks(budget.chunk_voxels(payload=False)):
                entries = Entries.of(chunk, Scratch(cpu), "mask")
                cpu.launch(mask_kernels.set_cells, entries, shape, dense.view(np.uint8).reshape(-1))
            return dense
    with device_for(quickest(arch, 0), [kernels.__name__]) as device:
        frame = (0, 1, 2), shape, budget
        strips = ValueStrips(*frame, channels[0], lambda: device) if channels else Strips(*frame)
        for chunk in source.chunks(limit):
            strips.add(chunk)
        strips.paint_into(device, dense.reshape(-1))
    return dense
