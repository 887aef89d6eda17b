"""Copy what matters of an FBX scene out of ufbx, into plain records.

ufbx's Python binding goes on using objects that have been freed. So this frees none, and runs in a
process of its own.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.mesh import PerCorner
from taichi_svo.formats.meshes.graph import MOST_DEPTH

_never_freed: list[Any] = []


class _Held:
    """One of ufbx's objects, kept alive with all that is reached through it."""

    def __init__(self, native: Any) -> None:
        self.native = native
        _never_freed.append(native)

    def __getattr__(self, name: str) -> Any:
        return _held(getattr(self.native, name))

    def __iter__(self) -> Iterator[Any]:
        return map(_held, self.native)

    def __len__(self) -> int:
        return len(self.native)


def _held(value: Any) -> Any:
    return _Held(value) if type(value).__module__ == "ufbx" else value


@dataclass(eq=False)
class FbxTexture:
    name: str
    content: bytes  # empty if it is in a file of its own
    clamps: tuple[bool, bool]
    uv_set: str
    uv_transform: Array | None  # twelve numbers


@dataclass(eq=False)
class FbxMaterial:
    color: Array | None
    texture: FbxTexture | None
    mask: FbxTexture | None
    name: str


@dataclass(eq=False)
class FbxMesh:
    """A mesh of polygons. Each `PerCorner` has one flat list of indices for all their corners."""

    starts: Array  # of the polygons, among the corners
    sizes: Array
    material_numbers: Array
    positions: PerCorner | None
    normals: PerCorner | None
    colors: PerCorner | None
    uv_sets: dict[str, PerCorner | None]


@dataclass
class FbxScene:
    error: str = ""  # This is the name of the error that ufbx raised, if any.
    has_nurbs: bool = False
    left_out: Counter[str] = field(default_factory=Counter)
    # A node has a name, and twelve numbers that take it to the world, or None if a skin did that.
    placed: list[tuple[str, FbxMesh, tuple[FbxMaterial, ...], Array | None]] = field(
        default_factory=list
    )


def extract(data: bytes) -> list[FbxScene]:
    """Return the file's scene in a list of one, which is the form that `extras.run_apart` takes."""
    ufbx = import_module("ufbx")
    try:
        scene = ufbx.load_memory(
            data,
            file_format=ufbx.FileFormat.FBX,
            evaluate_skinning=True,
            ignore_animation=True,
            node_depth_limit=MOST_DEPTH,
        )
    except ufbx.UfbxError as error:
        return [FbxScene(type(error).__name__)]
    scene = _held(scene)
    textures = {texture.typed_id: _texture(texture) for texture in scene.textures}
    materials = [_material(material, textures) for material in scene.materials]
    meshes = [_mesh(mesh) for mesh in scene.meshes]
    result = FbxScene(has_nurbs=len(scene.nurbs_surfaces) > 0)
    for node in _shown(scene, result.left_out):
        own = tuple(materials[material.typed_id] for material in node.materials)
        to_world = np.array(node.geometry_to_world) if node.mesh.skinned_is_local else None
        result.placed.append((node.name, meshes[node.mesh.typed_id], own, to_world))
    return [result]


def _shown(scene: Any, left_out: Counter[str]) -> list[Any]:
    """Return the nodes with meshes that are visible, and the finest of their levels of detail."""
    hidden = {
        node.typed_id for layer in scene.display_layers if not layer.visible for node in layer.nodes
    }
    inherits = "BLENDER" not in scene.metadata.exporter.name  # There each object hides alone.
    nodes = sorted(scene.nodes, key=lambda node: node.node_depth)
    parents = {node.typed_id: node.parent.typed_id for node in nodes if node.parent is not None}
    triangles = Counter({n.typed_id: n.mesh.num_triangles for n in nodes if n.mesh is not None})
    for node in nodes[::-1]:
        triangles[parents.get(node.typed_id)] += triangles[node.typed_id]
    coarse, always_shown = set[int](), set[int | None]()
    for node in nodes:
        number, parent = node.typed_id, parents.get(node.typed_id)
        if node.attrib_type.name == "LOD_GROUP":
            levels = [child.typed_id for child in node.children]
            coarse |= {*levels} - {finest := max(levels, key=triangles.__getitem__, default=None)}
            always_shown.add(finest)  # Maya hides all levels but that of its last view.
        if parent in coarse:
            coarse.add(number)
        if (inherits and parent in hidden) or not (node.visible or number in always_shown):
            hidden.add(number)
    with_meshes = [node for node in scene.nodes if node.mesh is not None]
    numbers = {node.typed_id for node in with_meshes}
    left_out["coarser levels of detail"], left_out["hidden meshes"] = (
        len(numbers & coarse),
        len(numbers & hidden - coarse),
    )
    return [
        node for node in with_meshes if node.typed_id not in hidden and node.typed_id not in coarse
    ]


def _mesh(mesh: Any) -> FbxMesh:
    starts, sizes = np.fromiter(chain.from_iterable(mesh.faces.native), np.int64).reshape(-1, 2).T
    return FbxMesh(
        starts,
        sizes,
        np.fromiter(mesh.face_material.native, np.int64) if len(mesh.face_material) else 0 * sizes,
        _attribute(mesh.skinned_position, 3),
        _attribute(mesh.skinned_normal, 3),
        _attribute(mesh.vertex_color, 4),
        {entry.name: _attribute(entry.vertex_uv, 2) for entry in mesh.uv_sets},
    )


def _attribute(attribute: Any, width: int) -> PerCorner | None:
    if not attribute.exists or not len(attribute.values):
        return None
    table = np.frombuffer(bytes(memoryview(attribute.values.native)), np.float64).reshape(-1, width)
    indices = np.fromiter(attribute.indices.native, np.int64)
    return PerCorner(table, np.minimum(indices, len(table) - 1))


def _material(material: Any, textures: dict[int, FbxTexture]) -> FbxMaterial:
    def first_image(*maps: Any) -> FbxTexture | None:
        """Return the first file texture of these maps, whose textures may have several layers."""
        files = (file for m in maps if m.texture is not None for file in m.texture.file_textures)
        return next((textures[file.typed_id] for file in files), None)

    base, legacy = material.pbr.base_color, material.fbx
    return FbxMaterial(
        np.array(base.value_vec4)[:3] if base.has_value else None,
        first_image(base),
        first_image(material.pbr.opacity, legacy.transparency_color, legacy.transparency_factor),
        material.name,
    )


def _texture(texture: Any) -> FbxTexture:
    name = texture.raw_relative_filename or texture.raw_absolute_filename
    return FbxTexture(
        name.decode(errors="surrogateescape"),
        bytes(texture.content),
        (texture.wrap_u.name == "CLAMP", texture.wrap_v.name == "CLAMP"),
        texture.uv_set,
        np.array(texture.texture_to_uv) if texture.has_uv_transform else None,
    )
