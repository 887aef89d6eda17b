"""`preload`, apart from the rest so that it can run before NumPy is imported."""

from taichi_svo.runtime import cuda
from taichi_svo.runtime.saved.library import load_ahead
from taichi_svo.runtime.saved.loader import KernelName

_ALWAYS_NEEDED = (
    KernelName("taichi_svo.voxelize.kernels.binning", "snap_triangles"),
    KernelName("taichi_svo.voxelize.kernels.surface", "count_bricks"),
    KernelName("taichi_svo.voxelize.kernels.surface", "extract_bricks"),
)


def preload(arch: str = "auto") -> None:
    """Start loading the voxelizer's kernels on another thread, and return at once.

    It is only a hint: called before your other imports, it shortens the first `build` on the CPU.
    It does nothing if ``arch``, as for `build`, means a GPU.

    >>> taichi_svo.preload()
    """
    if arch != "auto" or not cuda.is_installed():  # asking that driver for a device takes long
        load_ahead(arch, _ALWAYS_NEEDED)
