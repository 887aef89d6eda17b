"""Write a mesh that is in memory, through trimesh."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from taichi_svo.core.colors import srgb_to_linear, unit_colors
from taichi_svo.core.grid import Grid

if TYPE_CHECKING:
    import trimesh

# This is the peak memory for each triangle, including what it takes to make the mesh.
BYTES_PER_TRIANGLE = {".glb": 300, ".obj": 750, ".ply": 300, ".stl": 450}
_COLOR = "_COLOR"  # trimesh exports floats only under a custom name.


def into_world(mesh: "trimesh.Trimesh", grid: Grid) -> "trimesh.Trimesh":
    """Move a mesh from grid coordinates into the world, and return it."""
    mesh.vertices = grid.to_world(mesh.vertices)
    if np.linalg.slogdet(grid.steps).sign < 0:  # A mirror would turn it inside out.
        mesh.faces = mesh.faces[:, ::-1]
    return mesh


def exported(mesh: "trimesh.Trimesh", grid: Grid, suffix: str, has_colors: bool = False) -> bytes:
    """Return the file of a mesh in grid coordinates. The mesh may be changed."""
    import trimesh

    exporters: Any = trimesh.exchange
    if suffix != ".glb":
        into_world(mesh, grid)
        if suffix != ".obj":
            return cast(bytes, mesh.export(file_type=suffix[1:]))
        digits = max(6, 5 - int(np.log10(min(grid.spacing))))
        return cast(bytes, exporters.obj.export_obj(mesh, digits=digits, header=None).encode())
    # glTF vertices are float32, so the node carries the position, in full precision.
    placement = grid.affine(within=0)
    if has_colors:
        # glTF's colours are linear, and as bytes the dark ones would run together.
        colors = srgb_to_linear(unit_colors(cast(Any, mesh.visual).vertex_colors[:, :3]))
        mesh = trimesh.Trimesh(
            mesh.vertices, mesh.faces, vertex_attributes={_COLOR: colors}, process=False
        )
    scene = trimesh.Scene()
    scene.add_geometry(mesh, "voxels", "voxels", transform=placement)
    return cast(bytes, exporters.gltf.export_glb(scene, tree_postprocessor=_name_colors))


def _name_colors(gltf: dict[str, Any]) -> None:
    attributes = gltf["meshes"][0]["primitives"][0]["attributes"]
    if _COLOR in attributes:
        attributes["COLOR_0"] = attributes.pop(_COLOR)
