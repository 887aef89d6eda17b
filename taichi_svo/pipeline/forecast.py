"""Guess which saved kernels a build will launch, so that they load while the host is busy.

A wrong guess costs time and nothing else.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from taichi_svo.core.grid import PARTITION_HEIGHT
from taichi_svo.formats.meshes.kernels import triangles as triangle_kernels
from taichi_svo.formats.meshes.kernels.lines import read_lines
from taichi_svo.runtime.decorators import Kernel, kernels_in
from taichi_svo.runtime.saved.library import load_ahead
from taichi_svo.runtime.saved.loader import KernelName
from taichi_svo.voxelize.kernels import binning, owners, surface
from taichi_svo.voxelize.settings import LEAST_FOR_SHORT_PATH

_BYTES_PER_TRIANGLE = 40  # of a mesh file, roughly


def load_for_build(arch: str, grid_size: int, path: Path) -> None:
    """Before a mesh is read: what its surface needs, whatever the other options."""
    if triangles := _load_for_reading(path):
        load_modules(arch, [binning.__name__, surface.__name__], grid_size, triangles)


def load_for_convert(path: Path, payload: bool) -> None:
    if _load_for_reading(path) and payload:
        load_ahead("cpu", [KernelName(k.module, k.name) for k in kernels_in(triangle_kernels)])


def _load_for_reading(path: Path) -> int:
    """About how many triangles a file has; 0 if it is soon read, or is only a header."""
    triangles = path.stat().st_size // _BYTES_PER_TRIANGLE if path.is_file() else 0
    if triangles < LEAST_FOR_SHORT_PATH:
        return 0
    if path.suffix.lower() in (".obj", ".off"):
        load_ahead("cpu", [KernelName(read_lines.module, read_lines.name)])
    return triangles


def load_modules(arch: str, modules: Sequence[str], grid_size: int, triangles: int) -> None:
    unlikely: list[Kernel[..., Any]] = []
    if grid_size <= 1 << PARTITION_HEIGHT:
        unlikely += [binning.sort_into_bins]
    if triangles < LEAST_FOR_SHORT_PATH:
        unlikely += [surface.mark_small, owners.claim_small]
    elif triangles > 4 * grid_size**2:  # the average one is far smaller than a voxel
        unlikely += [surface.mark_others, owners.claim_others]
    kernels = (kernel for name in modules for kernel in kernels_in(sys.modules[name]))
    load_ahead(arch, [KernelName(k.module, k.name) for k in kernels if k not in unlikely])
