"""Place the meshes of an FBX file, with skins in their stored pose."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import ranks_in_runs
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import InputError, reading, warn
from taichi_svo.core.mesh import Image, PerCorner, Texture, Wrap
from taichi_svo.formats.extras import DecoderCrashed, require, run_apart
from taichi_svo.formats.meshes.checks import report_left_out
from taichi_svo.formats.meshes.fbx.extract import FbxMaterial, FbxMesh, FbxTexture, extract
from taichi_svo.formats.meshes.graph import MOST_DEPTH, from_columns
from taichi_svo.formats.meshes.materials import Material, TextureSet
from taichi_svo.formats.meshes.polygons import triangulate
from taichi_svo.formats.meshes.scene import Node, Part, SceneMesh
from taichi_svo.formats.text import decode
from taichi_svo.formats.text_blocks import encode_block

_BINARY_START = b"Kaydara FBX Binary"
_DAMAGED = "is damaged, or is no FBX file"
_CAUSES = {  # by the name of ufbx's error
    "TruncatedFileError": "is truncated",
    "NodeDepthLimitError": f"has nodes that are nested over {MOST_DEPTH:,} deep",
    "UnsupportedVersionError": "is of an FBX version that is not supported",
    "OutOfMemoryError": "declares more data than fits in memory",
}


def read(path: Path, budget: Budget) -> SceneMesh:
    require("ufbx", path, "FBX")
    with reading(path):
        data = path.read_bytes()
    if not data.startswith(_BINARY_START):
        data = encode_block(decode(data))
    try:
        (scene,) = run_apart(extract, data)
    except DecoderCrashed as error:
        raise InputError(f"{path}: makes the FBX library crash. Export it as glTF.") from error
    if scene.error:
        raise InputError(f"{path}: {_CAUSES.get(scene.error, _DAMAGED)}. Export it again.")
    if scene.has_nurbs:
        warn(f"{path}: its NURBS surfaces are left out. Export them as meshes.")
    report_left_out(path, scene.left_out)
    textures = TextureSet(path, budget)
    parts_of = cache(lambda mesh, materials: list(_parts(path, mesh, materials, textures)))
    nodes = []
    for name, mesh, materials, numbers in scene.placed:
        to_world = np.eye(4) if numbers is None else from_columns(numbers)
        nodes.append(Node(name, [(part, to_world) for part in parts_of(mesh, materials)]))
    return SceneMesh(path, nodes, textures)


def _parts(
    path: Path, mesh: FbxMesh, materials: Sequence[FbxMaterial], textures: TextureSet
) -> Iterator[Part]:
    if (positions := mesh.positions) is None:
        return
    listed = np.repeat(mesh.starts, mesh.sizes) + ranks_in_runs(mesh.sizes)
    corners, polygons = triangulate(path, mesh.sizes, lambda: positions[listed].expanded())
    numbers, colors = mesh.material_numbers[polygons], mesh.colors
    # Exporters fill in one colour for a mesh that was never painted.
    if colors and (not materials or np.ptp(colors.table[:, :3]) > 0):
        colors = PerCorner(unit_colors(colors.table[:, :3]), colors.indices)
    else:
        colors = None
    for number in np.unique(numbers).tolist():
        own = listed[corners[numbers == number]]
        source = materials[number] if number < len(materials) else None
        uv_set = source.texture.uv_set if source and source.texture else ""
        uvs = mesh.uv_sets.get(uv_set) or next(iter(mesh.uv_sets.values()), None)
        normals, own_colors, own_uvs = (v and v[own] for v in (mesh.normals, colors, uvs))
        part = Part(positions[own], normals, own_colors, own_uvs)
        yield part.dress(source and _material(source, textures), textures)


def _material(source: FbxMaterial, textures: TextureSet) -> Material:
    material = Material() if source.color is None else Material(unit_colors(source.color).tolist())
    material.name = source.name
    if texture := source.texture:
        cutout = textures.cutout(_image(source.mask, textures), 0.5) if source.mask else None
        u, v = (Wrap.CLAMP if clamps else Wrap.REPEAT for clamps in texture.clamps)
        material.texture = textures.number(Texture(_image(texture, textures), (u, v), cutout))
        if texture.uv_transform is not None:
            material.uv_transform = from_columns(texture.uv_transform)[:2, [0, 1, 3]]
    return material


def _image(texture: FbxTexture, textures: TextureSet) -> Image | None:
    if texture.content:
        return textures.image(texture.content, texture.name, lambda: texture.content)
    return textures.file_image(texture.name) if texture.name else None
