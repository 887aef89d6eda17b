"""Triangle mesh formats, found by extension."""

from importlib import import_module
from pathlib import Path

from taichi_svo.budget import Budget
from taichi_svo.errors import InputError
from taichi_svo.mesh import Mesh

# Each module has `read(path, budget)`, and is imported when it is needed.
MODULES = {
    ".3ds": "studio",
    ".glb": "scene",
    ".gltf": "scene",
    ".obj": "obj",
    ".off": "off",
    ".ply": "ply",
    ".ray": "ray",
    ".sm": "sm",
    ".stl": "stl",
    ".tri": "tri",
}


def read_mesh(path: Path, budget: Budget) -> Mesh:
    suffix = path.suffix.lower()
    module = import_module(f"{__name__}.{MODULES.get(suffix, 'scene')}")
    if suffix not in MODULES and not module.can_read(suffix):
        raise InputError(
            f"{path}: unknown mesh format '{path.suffix}'. Use one of {' '.join(MODULES)}."
        )
    mesh: Mesh = module.read(path, budget)
    return mesh
