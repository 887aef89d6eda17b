"""Place the objects that a 3MF package builds. Units stay as they are stored."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from zipfile import ZipFile

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.mesh import PerCorner, Texture, Wrap
from taichi_svo.formats.archives import opened_zip
from taichi_svo.formats.meshes.checks import check_indices
from taichi_svo.formats.meshes.graph import walk
from taichi_svo.formats.meshes.materials import TextureSet
from taichi_svo.formats.meshes.scene import Part, SceneMesh
from taichi_svo.formats.meshes.three_mf.markup import NO_PROPERTY, Attributes, ModelPart, Resource
from taichi_svo.formats.meshes.transforms import from_columns
from taichi_svo.formats.numbers import parse_numbers, whole_numbers
from taichi_svo.formats.text import decode

_WRAPS = {"mirror": Wrap.MIRROR, "clamp": Wrap.CLAMP, "none": Wrap.CLAMP}
_BLOCK_BYTES = 1 << 20


class _Use(NamedTuple):
    """An item of the build, or a component of an object."""

    part_name: str
    object_id: int
    transform: str


def read(path: Path, budget: Budget) -> SceneMesh:
    textures = TextureSet(path, budget)
    with opened_zip(path) as archive:
        return SceneMesh(path, _Package(path, archive, textures).placed_parts(), textures)


class _Package:
    def __init__(self, path: Path, archive: ZipFile, textures: TextureSet) -> None:
        self._path, self._archive, self._textures = path, archive, textures
        self._names = {_plain(name): name for name in archive.namelist()}
        self._models: dict[str, ModelPart] = {}

    def placed_parts(self) -> Iterator[tuple[Part, Array]]:
        root = self._root_name()
        items = [self._use(root, item) for item in self._model(root).items]
        made: dict[tuple[str, int], list[Part]] = {}
        for (name, number, _), to_world in walk(self._path, items, self._expand):
            if (name, number) not in made:
                made[name, number] = list(self._parts(name, self._resource(name, number)))
            yield from ((part, to_world) for part in made[name, number])

    def _root_name(self) -> str:
        listed = decode(self._content("_rels/.rels") or b"")
        targets = map(_plain, re.findall(r"""Target\s*=\s*["']([^"']*)""", listed))
        models = (n for n in (*targets, "3d/3dmodel.model", *self._names) if n.endswith(".model"))
        if (name := next((name for name in models if name in self._names), None)) is None:
            raise InputError(f"{self._path}: has no 3D model inside. Export it again.")
        return name

    def _content(self, name: str) -> bytes | None:
        return self._archive.read(self._names[name]) if name in self._names else None

    def _model(self, name: str) -> ModelPart:
        if name not in self._names:
            raise InputError(f"{self._path}: its part {name[:200]} is missing. Export it again.")
        if name not in self._models:
            with self._archive.open(self._names[name]) as file:
                self._models[name] = ModelPart(
                    self._path, iter(partial(file.read, _BLOCK_BYTES), b"")
                )
        return self._models[name]

    def _resource(self, part_name: str, number: int) -> Resource:
        if (found := self._model(part_name).resources.get(number)) is None:
            raise InputError(f"{self._path}: the resource {number} is missing. Export it again.")
        return found

    def _ids(self, given: Attributes, key: str) -> list[int]:
        numbers = parse_numbers(self._path, given.get(key, ""))
        return list(whole_numbers(self._path, numbers, key).tolist()) or [0]

    def _use(self, part_name: str, given: Attributes) -> _Use:
        name = _plain(given.get("path", part_name))
        return _Use(name, self._ids(given, "objectid")[0], given.get("transform", ""))

    def _expand(self, use: _Use) -> tuple[Array, list[_Use]]:
        numbers = parse_numbers(self._path, use.transform)
        if len(numbers) not in (0, 12):
            raise InputError(f"{self._path}: a transform needs 12 numbers. Export it again.")
        components = self._resource(use.part_name, use.object_id).members
        matrix = from_columns(numbers) if len(numbers) else np.eye(4)
        return matrix, [self._use(use.part_name, component) for component in components]

    def _parts(self, part_name: str, shape: Resource) -> Iterator[Part]:
        vertices = np.array(shape.vertices).reshape(-1, 3)
        faces, groups, indices = np.split(np.array(shape.triangles).reshape(-1, 7), [3, 4], axis=1)
        for group in np.unique(groups).tolist():
            chosen = groups[:, 0] == group
            part = Part(PerCorner(vertices, faces[chosen]))
            if group != NO_PROPERTY:
                self._dress(part, part_name, group, indices[chosen])
            yield part

    def _dress(self, part: Part, part_name: str, number: int, indices: Array) -> None:
        group = self._model(part_name).resources.get(number)
        if group is not None and group.kind == "multiproperties":  # Only the top layer shows.
            check_indices(self._path, indices, len(group.members), "property")
            layers = self._ids(group.attributes, "pids")
            picks = [[*self._ids(m, "pindices"), *[0] * len(layers)] for m in group.members]
            indices = np.array([pick[len(layers) - 1] for pick in picks])[indices]
            group = self._model(part_name).resources.get(layers[-1])
        if group is not None and group.kind in ("basematerials", "colorgroup"):
            colors = [
                self._color(m.get("color") or m.get("displaycolor", "")) for m in group.members
            ]
            part.colors = PerCorner(unit_colors(np.array(colors, np.uint8).reshape(-1, 3)), indices)
        elif group is not None and group.kind == "texture2dgroup":
            uvs = [
                parse_numbers(self._path, f"{m.get('u')} {m.get('v')} 0")[:2] for m in group.members
            ]
            part.uvs = PerCorner(np.array(uvs).reshape(-1, 2), indices)
            texture = self._resource(part_name, self._ids(group.attributes, "texid")[0])
            part.texture = self._texture(texture.attributes)
        else:
            warn(f"{self._path}: the properties {number} are missing or mixed; faces stay white.")

    def _color(self, text: str) -> list[int]:
        if not re.fullmatch(r"#[0-9a-fA-F]{6}(..)?", text.strip()):
            warn(f"{self._path}: {text[:20]!r} is no colour such as #FF8000; its faces stay white.")
            return [255, 255, 255]
        return list(bytes.fromhex(text.strip()[1:7]))

    def _texture(self, given: Attributes) -> int:
        name = _plain(given.get("path", ""))
        if name in self._names:
            image = self._textures.image(name, name, lambda: self._content(name) or b"")
        else:
            image = self._textures.refuse(name, "is missing")
        u, v = (_WRAPS.get(given.get(key, ""), Wrap.REPEAT) for key in ("tilestyleu", "tilestylev"))
        return self._textures.number(Texture(image, (u, v)))


def _plain(name: str) -> str:
    """Normalize a part's name, in which letter case and escapes do not count."""
    return unquote(name).replace("\\", "/").lstrip("/").lower()
