"""`preload`, apart from the rest so that it can run before NumPy is imported."""

from taichi_svo.runtime.saved.library import load_ahead


def preload(arch: str = "auto") -> None:
    """Start loading the voxelizer's kernels on another thread, and return at once.

    It is only a hint: called before your other imports, it shortens the first `build` on the CPU.

    >>> taichi_svo.preload()
    """
    load_ahead(arch, [f"taichi_svo.voxelize.kernels.{name}" for name in ("binning", "surface")])
