"""`preload`, apart from the rest so that it can run before NumPy is imported."""

from taichi_svo.runtime.saved.library import expect_kernels

_BINNING, _SURFACE = (f"taichi_svo.voxelize.kernels.{name}" for name in ("binning", "surface"))
_BAND = "taichi_svo.distance.band_kernels"


def preload(arch: str = "auto", *, band: bool = False) -> None:
    """Start loading the voxelizer's kernels on another thread, and return at once.

    It is only a hint: called before your other imports, it shortens the first `build` on the CPU.
    It does nothing if ``arch``, as for `build`, names a GPU. With ``band``, they are the kernels
    of a sparse `distance_field`.

    >>> taichi_svo.preload()
    """
    if arch in ("auto", "cpu"):
        expect_kernels("cpu", [_BINNING, _BAND if band else _SURFACE])
