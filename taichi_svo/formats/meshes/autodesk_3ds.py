"""3D Studio's .3ds: nested chunks, each a 16-bit tag and a 32-bit length.

Meshes are stored in world coordinates, already transformed.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import InputError, reading, warn
from taichi_svo.core.mesh import Texture, Wrap
from taichi_svo.formats.meshes.checks import check_indices, no_faces, truncated
from taichi_svo.formats.meshes.loaded import LoadedMesh
from taichi_svo.formats.meshes.materials import Material, TextureSet, apply_materials

_MAIN, _EDITOR, _OBJECT, _MESH = 0x4D4D, 0x3D3D, 0x4000, 0x4100
_VERTICES, _FACES, _FACE_MATERIAL, _UVS = 0x4110, 0x4120, 0x4130, 0x4140
_MATERIAL, _MATERIAL_NAME, _DIFFUSE, _TEXTURE, _FILE_NAME = 0xAFFF, 0xA000, 0xA020, 0xA200, 0xA300
_TILING, _MIRRORS, _ONCE = 0xA351, 0x2, 0x10  # a chunk, and two of its flags
_PLACING = (0xA354, 0xA356, 0xA358, 0xA35A)  # the scales of u and v, and their offsets
_KEYFRAMER, _OBJECT_NODE, _NODE_HEADER = 0xB000, 0xB002, 0xB010
_COLOR_TYPES = {0x10: "<f4", 0x11: "u1", 0x12: "u1", 0x13: "<f4"}
_CHUNK_HEADER = struct.Struct("<HI")


@dataclass
class _Chunk:
    """The unread part of a chunk's body."""

    path: Path
    data: bytes
    start: int
    stop: int

    def array(self, dtype: DTypeLike, count: int) -> Array:
        first = self.start
        self.start += count * np.dtype(dtype).itemsize
        if self.start > self.stop:
            raise truncated(self.path, "a list runs past the end of its chunk")
        return np.frombuffer(self.data, dtype, count, first)

    def rows(self, dtype: DTypeLike, width: int) -> Array:
        return self.array(dtype, int(self.array("<u2", 1)[0]) * width).reshape(-1, width)

    def name(self) -> str:
        end = self.data.find(b"\0", self.start, self.stop)
        if end < 0:
            raise truncated(self.path, "a name has no end")
        first, self.start = self.start, end + 1
        return self.data[first:end].decode("utf-8", "surrogateescape")

    def children(self, wanted: int) -> Iterator["_Chunk"]:
        start = self.start
        while start + _CHUNK_HEADER.size <= self.stop:
            tag, length = _CHUNK_HEADER.unpack_from(self.data, start)
            if not _CHUNK_HEADER.size <= length <= self.stop - start:
                raise truncated(self.path, "a chunk runs past the end of its parent")
            if tag == wanted:
                yield _Chunk(self.path, self.data, start + _CHUNK_HEADER.size, start + length)
            start += length

    def below(self, *tags: int) -> Iterator["_Chunk"]:
        for child in self.children(tags[0]):
            yield from child.below(*tags[1:]) if tags[1:] else [child]


def read(path: Path, budget: Budget) -> LoadedMesh:
    with reading(path):
        data = path.read_bytes()
    if len(data) < _CHUNK_HEADER.size or _CHUNK_HEADER.unpack_from(data)[0] != _MAIN:
        raise InputError(f"{path}: is not a 3DS file. Check its extension.")
    main = next(_Chunk(path, data, 0, len(data)).children(_MAIN))
    textures = TextureSet(path, budget)
    materials = dict(_material(chunk, textures) for chunk in main.below(_EDITOR, _MATERIAL))
    number_of = {name: number for number, name in enumerate(materials, 1)}

    pieces, vertex_count, names = [], 0, list[str]()
    for item in main.below(_EDITOR, _OBJECT):
        names.append(item.name())
        for mesh in item.children(_MESH):
            for vertices, faces, uvs, numbers in _mesh(mesh, number_of):
                parts = np.full(len(faces), len(names) - 1)
                pieces.append((vertices, faces + vertex_count, uvs, numbers, parts))
                vertex_count += len(vertices)
    if not pieces:
        raise no_faces(path)
    _warn_of_instances(main)
    vertices, faces, uvs, numbers, parts = map(np.concatenate, zip(*pieces, strict=True))
    by_number = [Material(), *materials.values()]
    colors, ids, placed = apply_materials(by_number, textures.textures, numbers, uvs)
    used, renumbered = np.unique(numbers, return_inverse=True)
    return LoadedMesh(
        str(path),
        vertices,
        faces,
        textures.files,
        colors=colors if numbers.any() else None,
        uvs=placed if np.isfinite(uvs).any() else None,
        texture_ids=ids,
        textures=textures.textures,
        materials=renumbered,
        material_names=[["", *materials][number] for number in used],
        parts=parts,
        part_names=names,
    )


def _material(chunk: _Chunk, textures: TextureSet) -> tuple[str, Material]:
    material = Material()
    for tag, dtype in reversed(_COLOR_TYPES.items()):
        for color in chunk.below(_DIFFUSE, tag):
            material.color = unit_colors(color.array(dtype, 3)).tolist()
    for texture in chunk.children(_TEXTURE):
        flags = next((int(c.array("<u2", 1)[0]) for c in texture.children(_TILING)), 0)
        wrap = Wrap.MIRROR if flags & _MIRRORS else Wrap.CLAMP if flags & _ONCE else Wrap.REPEAT
        for file_name in texture.children(_FILE_NAME):
            material.texture = textures.number(
                Texture(textures.file_image(file_name.name()), (wrap, wrap))
            )
        found = (next((c.array("<f4", 1)[0] for c in texture.children(tag)), 0) for tag in _PLACING)
        across, up, right, down = np.nan_to_num(list(found), posinf=0, neginf=0)
        material.uv_transform = np.array([[across or 1, 0, right], [0, up or 1, -down]])
    return next((name.name() for name in chunk.children(_MATERIAL_NAME)), ""), material


def _mesh(chunk: _Chunk, number_of: dict[str, int]) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield (vertices, faces, corner UVs, material numbers) if the mesh has faces."""
    vertices = next((c.rows("<f4", 3) for c in chunk.children(_VERTICES)), np.empty((0, 3)))
    uvs = next((c.rows("<f4", 2) for c in chunk.children(_UVS)), np.empty((0, 2)))
    if len(uvs) != len(vertices):
        uvs = np.full((len(vertices), 2), np.nan, np.float32)
    for face_list in chunk.children(_FACES):
        faces = face_list.rows("<u2", 4)[:, :3].astype(np.int64)
        check_indices(chunk.path, faces, len(vertices))
        numbers = np.zeros(len(faces), np.int64)
        for group in face_list.children(_FACE_MATERIAL):
            number, members = number_of.get(group.name(), 0), group.rows("<u2", 1)
            check_indices(chunk.path, members, len(faces), "face")
            numbers[members] = number
        yield vertices, faces, uvs[faces], numbers


def _warn_of_instances(main: _Chunk) -> None:
    names = [node.name() for node in main.below(_KEYFRAMER, _OBJECT_NODE, _NODE_HEADER)]
    names = [name for name in names if name != "$$$DUMMY"]
    if len(set(names)) < len(names):
        warn(f"{main.path}: repeats of an object in the animation track are left out. Use glTF.")
