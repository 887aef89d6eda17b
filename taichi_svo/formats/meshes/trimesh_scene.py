"""Meshes and scenes of trimesh, which also reads some formats that are not read here."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import linear_to_srgb, unit_colors
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.mesh import NO_TEXTURE, Texture, unit_vectors
from taichi_svo.formats.finding import current_reach, find_file
from taichi_svo.formats.meshes.checks import check_indices, no_faces
from taichi_svo.formats.meshes.loaded import LoadedMesh, flat_colors
from taichi_svo.formats.meshes.materials import TextureSet
from taichi_svo.formats.meshes.normals import mean_normals


def can_read(suffix: str) -> bool:
    import trimesh

    return suffix[1:] in trimesh.exchange.load.mesh_formats()


def read(path: Path, budget: Budget) -> LoadedMesh:
    import trimesh

    files, missing, absence = [path], [], current_reach().absence

    class Resolver(trimesh.resolvers.FilePathResolver):
        def get(self, name: str) -> bytes:
            found = find_file(path.parent, name)
            if found is None:
                missing.append(name)
                raise FileNotFoundError(name)
            files.append(found)
            return found.read_bytes()

    kind = path.suffix[1:].lower()
    try:
        data = path.read_bytes()
        scene = trimesh.load(io.BytesIO(data), kind, Resolver(str(path)), process=False)
    except ImportError as error:
        raise InputError(
            f'{path}: trimesh lacks a package for {kind.upper()}. Run: pip install "trimesh[all]"'
        ) from error
    except Exception as error:  # trimesh lets its parsers' errors through, of any type.
        if missing:
            raise InputError(f"{path}: needs {missing[-1]}, which {absence}.") from error
        raise InputError(
            f"{path}: is truncated or not valid {kind.upper()}. Export it again."
        ) from error
    for name in missing:
        warn(f"{path}: the texture {name} {absence}; its faces stay plain.")
    return from_trimesh(scene, str(path), files, budget)


def from_trimesh(source: Any, name: str, files: list[Path], budget: Budget) -> LoadedMesh:
    """Flatten a ``trimesh.Trimesh`` or ``trimesh.Scene``."""
    images = TextureSet(name, budget)
    pieces, vertex_count = [], 0
    has_colors = has_normals = False
    materials: dict[tuple[object, ...], int] = {}
    placed = list(_placed_meshes(source))
    for mesh, transform, _ in placed:
        faces, linear = np.asarray(mesh.faces), transform[:3, :3]
        check_indices(name, faces, len(mesh.vertices))
        colors, uvs, texture = _appearance(mesh, faces, images)
        has_colors |= colors is not None
        normals = np.zeros((len(faces), 3), np.float32)
        # Only normals that a file stored are used, since the property would make others up.
        if files and "vertex_normals" in mesh._cache and np.linalg.det(linear):
            normals = mean_normals(unit_vectors(mesh.vertex_normals @ np.linalg.inv(linear))[faces])
            has_normals = True
        order = slice(None, None, -1 if np.linalg.det(linear) < 0 else 1)  # A mirror turns faces.
        vertices = np.asarray(mesh.vertices) @ linear.T + transform[:3, 3]
        colors = np.ones((len(faces), 3, 3), np.float32) if colors is None else colors[:, order]
        ids = np.full(len(faces), texture, np.int32)
        faces = faces[:, order] + vertex_count
        material = getattr(mesh.visual, "material", None)
        key = getattr(material, "name", None) or "", texture, *getattr(material, "main_color", ())
        numbers = np.full(len(faces), materials.setdefault(key, len(materials)), np.int32)
        pieces.append((vertices, faces, normals, colors, uvs[:, order], ids, numbers))
        vertex_count += len(mesh.vertices)
    if not pieces:
        raise no_faces(name)
    vertices, faces, normals, colors, uvs, ids, numbers = map(
        np.concatenate, zip(*pieces, strict=True)
    )
    return LoadedMesh(
        name,
        vertices,
        faces,
        files,
        normals if has_normals else None,
        colors if has_colors else None,
        uvs if np.isfinite(uvs).any() else None,
        ids,
        images.textures,
        numbers,
        [str(key[0]) for key in materials],
        np.arange(len(pieces), dtype=np.int32).repeat([len(piece[1]) for piece in pieces]),
        [node for _, _, node in placed],
    )


def _placed_meshes(source: Any) -> Iterator[tuple[Any, Array, str]]:
    placed = [(source, np.eye(4), "")]
    if hasattr(source, "graph"):
        nodes = ((str(node), *source.graph[node]) for node in source.graph.nodes_geometry)
        placed = [
            (source.geometry.get(key), np.asarray(matrix), node) for node, matrix, key in nodes
        ]
    return (entry for entry in placed if len(getattr(entry[0], "faces", ())))


def _number(images: TextureSet, source: Any, material: Any) -> int:
    image = None if source is None else images.image(id(source), "of a material", lambda: source)
    cutout = None
    if (mode := getattr(material, "alphaMode", None)) in ("MASK", "BLEND"):
        is_given = mode == "MASK" and material.alphaCutoff is not None
        cutout = images.cutout(image, material.alphaCutoff if is_given else 0.5)
    return images.number(Texture(image, cutout=cutout))


def _appearance(mesh: Any, faces: Array, images: TextureSet) -> tuple[Array | None, Array, int]:
    """Return a mesh's (corner colours, corner UVs, texture number)."""
    visual = mesh.visual
    uvs = np.full((len(faces), 3, 2), np.nan, np.float32)
    if visual.kind == "vertex":
        return unit_colors(np.asarray(visual.vertex_colors)[:, :3])[faces], uvs, NO_TEXTURE
    if visual.kind == "face":
        return flat_colors(unit_colors(np.asarray(visual.face_colors)[:, :3])), uvs, NO_TEXTURE
    if visual.kind != "texture":
        return None, uvs, NO_TEXTURE

    material, texture = visual.material, NO_TEXTURE
    physical = hasattr(material, "baseColorTexture")
    if physical and np.any(material.emissiveFactor) and not material.main_color[:3].any():
        material = type(material)(
            baseColorFactor=[*material.emissiveFactor, 1.0],
            baseColorTexture=material.emissiveTexture,
        )
    if visual.uv is not None and len(visual.uv) == len(mesh.vertices):
        uvs = np.asarray(visual.uv, np.float32)[faces, :2]
        image = material.baseColorTexture if physical else getattr(material, "image", None)
        texture = _number(images, image, material)
    # glTF multiplies linear factors and vertex colours by a texture. Elsewhere that stands alone.
    factor = material.baseColorFactor if physical else getattr(material, "diffuse", None)
    colors = None
    if factor is not None and (physical or texture == NO_TEXTURE):
        colors = np.broadcast_to(unit_colors(np.asarray(factor)[:3]), (len(faces), 3, 3))
    own = getattr(visual, "vertex_attributes", {}).get("color")
    if own is not None and len(own) == len(mesh.vertices):
        colors = unit_colors(np.asarray(own)[:, :3])[faces] * (1 if colors is None else colors)
    return linear_to_srgb(colors) if physical and colors is not None else colors, uvs, texture
