"""Voxel interchange formats, found by extension."""

from importlib import import_module
from pathlib import Path

from taichi_svo.budget import Budget
from taichi_svo.chunks import Layout, Sink, VoxelSource
from taichi_svo.storage.publish import Output

# Modules with `Reader(path, budget)`.
READERS = {".binvox": "binvox", ".moctree": "moctree", ".npy": "npy", ".npz": "npz"}
# Modules with `Writer(output, layout, budget)` and `least_size(layout, voxels)`.
WRITERS = READERS | {".vox": "vox", ".ply": "points", ".glb": "faces", ".obj": "faces"}


def open_reader(path: Path, budget: Budget) -> VoxelSource:
    module = import_module(f"{__name__}.{READERS[path.suffix.lower()]}")
    source: VoxelSource = module.Reader(path, budget)
    return source


def open_writer(output: Output, layout: Layout, budget: Budget) -> Sink:
    module = import_module(f"{__name__}.{WRITERS[output.path.suffix.lower()]}")
    sink: Sink = module.Writer(output, layout, budget)
    return sink


def least_size(suffix: str, layout: Layout, voxels: int) -> int:
    """Bytes that a file of this many voxels takes at the least."""
    return int(import_module(f"{__name__}.{WRITERS[suffix]}").least_size(layout, voxels))
