"""Exact, out-of-core sparse voxel octrees and DAGs from triangle meshes.

The names in ``__all__`` and in ``taichi_svo.kernels.__all__`` are public; all others may change.
They are imported on first use, and none of them calls ``ti.init`` on import.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from taichi_svo.api.batch import build_many
    from taichi_svo.api.batch_result import BuildResult
    from taichi_svo.api.build import build, load
    from taichi_svo.api.construct import from_coords, from_dense, from_points
    from taichi_svo.api.convert import convert
    from taichi_svo.api.distance import distance_field, distance_many, load_distance_field
    from taichi_svo.api.doctor import doctor
    from taichi_svo.api.field_voxelizer import FieldVoxelizer
    from taichi_svo.api.fields import DistanceField, SparseDistanceField
    from taichi_svo.api.info import info
    from taichi_svo.api.mesh_distance import Distances, MeshDistance, mesh_distance, signed_distance
    from taichi_svo.api.preload import preload
    from taichi_svo.api.render import Picture, render, view
    from taichi_svo.api.samples import Samples, sample, sample_many
    from taichi_svo.api.tree import Tree
    from taichi_svo.api.volume import Volume
    from taichi_svo.core.assembly import Assembly
    from taichi_svo.core.channels import Channel
    from taichi_svo.core.errors import (
        BackendError,
        InputError,
        OptionError,
        OutputError,
        SvoError,
        SvoWarning,
    )
    from taichi_svo.formats.table import file_extensions
    from taichi_svo.query.hits import Hits
    from taichi_svo.query.kernels.embedded import (
        DeviceDistanceField,
        DeviceMeshDistance,
        DeviceSparseDistanceField,
        DeviceTree,
    )
    from taichi_svo.rendering.camera import Camera

__all__ = [
    "Assembly",
    "BackendError",
    "BuildResult",
    "Camera",
    "Channel",
    "DeviceDistanceField",
    "DeviceMeshDistance",
    "DeviceSparseDistanceField",
    "DeviceTree",
    "DistanceField",
    "Distances",
    "FieldVoxelizer",
    "Hits",
    "InputError",
    "MeshDistance",
    "OptionError",
    "OutputError",
    "Picture",
    "Samples",
    "SparseDistanceField",
    "SvoError",
    "SvoWarning",
    "Tree",
    "Volume",
    "build",
    "build_many",
    "convert",
    "distance_field",
    "distance_many",
    "doctor",
    "file_extensions",
    "from_coords",
    "from_dense",
    "from_points",
    "info",
    "load",
    "load_distance_field",
    "mesh_distance",
    "preload",
    "render",
    "sample",
    "sample_many",
    "signed_distance",
    "view",
]

_MODULES = {
    "api.batch": "build_many",
    "api.batch_result": "BuildResult",
    "api.build": "build load",
    "api.construct": "from_coords from_dense from_points",
    "api.convert": "convert",
    "api.distance": "distance_field distance_many load_distance_field",
    "api.doctor": "doctor",
    "api.field_voxelizer": "FieldVoxelizer",
    "api.info": "info",
    "api.mesh_distance": "Distances MeshDistance mesh_distance signed_distance",
    "api.samples": "Samples sample sample_many",
    "api.preload": "preload",
    "api.render": "Picture render view",
    "api.fields": "DistanceField SparseDistanceField",
    "api.volume": "Volume",
    "core.assembly": "Assembly",
    "core.channels": "Channel",
    "api.tree": "Tree",
    "core.errors": "BackendError InputError OptionError OutputError SvoError SvoWarning",
    "formats.table": "file_extensions",
    "query.kernels.embedded": (
        "DeviceDistanceField DeviceMeshDistance DeviceSparseDistanceField DeviceTree"
    ),
    "query.hits": "Hits",
    "rendering.camera": "Camera",
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    if name == "kernels":
        return import_module(f"{__name__}.kernels")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "kernels"]
