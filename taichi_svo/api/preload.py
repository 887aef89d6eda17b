"""`preload`, apart from the rest so that it can run before NumPy is imported."""

from taichi_svo.runtime import cuda
from taichi_svo.runtime.saved.library import load_ahead
from taichi_svo.runtime.saved.loader import KernelName

_BINNING, _SURFACE = (f"taichi_svo.voxelize.kernels.{name}" for name in ("binning", "surface"))
_BAND = "taichi_svo.distance.band_kernels"
_FOR_TREES = (
    KernelName(_BINNING, "snap_triangles"),
    KernelName(_SURFACE, "count_bricks"),
    KernelName(_SURFACE, "extract_bricks"),
)
_FOR_BANDS = (
    KernelName(_BINNING, "snap_triangles"),
    KernelName(_BAND, "measure_triangles"),
    KernelName(_BAND, "take_bricks"),
    KernelName(_BINNING, "sort_into_bins"),
)


def preload(arch: str = "auto", *, band: bool = False) -> None:
    """Start loading the voxelizer's kernels on another thread, and return at once.

    It is only a hint: called before your other imports, it shortens the first `build` on the CPU.
    It does nothing if ``arch``, as for `build`, means a GPU. With ``band``, they are the kernels
    of a sparse `distance_field`.

    >>> taichi_svo.preload()
    """
    if arch != "auto" or not cuda.is_installed():  # asking that driver for a device takes long
        load_ahead(arch, _FOR_BANDS if band else _FOR_TREES)
