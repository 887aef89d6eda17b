"""Place the objects that a 3MF package builds. Units stay as they are stored."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from zipfile import ZipFile

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import PerCorner, Texture, Wrap
from taichi_svo.formats.archives import opened_zip
from taichi_svo.formats.meshes.checks import check_indices, report_left_out
from taichi_svo.formats.meshes.graph import walk
from taichi_svo.formats.meshes.materials import TextureSet
from taichi_svo.formats.meshes.scene import Node, Part, SceneMesh
from taichi_svo.formats.meshes.three_mf import slicers
from taichi_svo.formats.meshes.three_mf.model import (
    NO_PROPERTY,
    Attributes,
    ModelPart,
    Resource,
    ids_of,
    matrix_of,
)
from taichi_svo.formats.meshes.three_mf.properties import Properties
from taichi_svo.formats.meshes.three_mf.slicers import Shape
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
        package = _Package(path, archive, textures)
        mesh = SceneMesh(path, package.nodes(), textures)
    report_left_out(path, package.left_out)
    return mesh


class _Package:
    def __init__(self, path: Path, archive: ZipFile, textures: TextureSet) -> None:
        self._path, self._archive, self._textures = path, archive, textures
        self._names = {_plain(name): name for name in archive.namelist()}
        self._models: dict[str, ModelPart] = {}
        self._root, self.left_out = self._root_name(), Counter[str]()
        configs = filter(None, map(self._content, slicers.CONFIG_NAMES))
        self._volumes = {
            (self._root, n): e for text in configs for n, e in slicers.entries_in(path, text)
        }

    def nodes(self) -> Iterator[Node]:
        items = [self._use(self._root, item) for item in self._model(self._root).items]
        made: dict[tuple[str, int], list[tuple[str, list[Part]]]] = {}
        for (name, number, _), to_world in walk(self._path, items, self._expand):
            if (name, number) not in made:
                made[name, number] = [
                    (s.name, list(self._parts(s))) for s in self._shapes(name, number)
                ]
            for title, parts in made[name, number]:
                yield Node(title, [(part, to_world) for part in parts])

    def _shapes(self, part_name: str, number: int) -> list[Shape]:
        """Return an object's own mesh, or the volumes of a slicer's object as they are printed."""
        own, entries = self._shape(part_name, number), self._volumes.get((part_name, number))
        if not entries:
            return [own]
        ranges = [entry for entry in entries if entry.triangles]
        shapes = [
            replace(own, name=e.name or own.name, role=e.role, triangles=own.triangles[e.triangles])
            for e in ranges
        ] or [own]
        by_id = {entry.component: entry for entry in entries if not entry.triangles}
        for component in self._components(_Use(part_name, number, "")):
            entry = by_id.get(component.object_id)
            for use, matrix in walk(
                self._path, [component], partial(self._expand, by_slicer=False)
            ):
                shape = self._shape(use.part_name, use.object_id).moved(matrix)
                shapes.append(
                    replace(shape, name=entry.name or shape.name, role=entry.role)
                    if entry
                    else shape
                )
        return slicers.material_of(self._path, shapes, self.left_out)

    def _shape(self, part_name: str, number: int) -> Shape:
        found = self._resource(part_name, number)
        arrays = np.array(found.vertices).reshape(-1, 3), np.array(found.triangles).reshape(-1, 7)
        return Shape(found.attributes.get("name", ""), None, part_name, *arrays)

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
                blocks = iter(partial(file.read, _BLOCK_BYTES), b"")
                self._models[name] = ModelPart(self._path, blocks)
            self.left_out += self._models[name].left_out
        return self._models[name]

    def _resource(self, part_name: str, number: int) -> Resource:
        if (found := self._model(part_name).resources.get(number)) is None:
            raise InputError(f"{self._path}: the resource {number} is missing. Export it again.")
        return found

    def _use(self, part_name: str, given: Attributes) -> _Use:
        name = _plain(given.get("path", part_name))
        return _Use(name, ids_of(self._path, given, "objectid")[0], given.get("transform", ""))

    def _expand(self, use: _Use, by_slicer: bool = True) -> tuple[Array, list[_Use]]:
        is_whole = by_slicer and use[:2] in self._volumes
        return matrix_of(self._path, use.transform), [] if is_whole else self._components(use)

    def _components(self, use: _Use) -> list[_Use]:
        members = self._resource(use.part_name, use.object_id).members
        return [self._use(use.part_name, component) for component in members]

    def _parts(self, shape: Shape) -> Iterator[Part]:
        properties = Properties(
            self._path, self._model(shape.part_name).resources, self._textures, self._texture
        )
        faces, groups, indices = np.split(shape.triangles, [3, 4], axis=1)
        check_indices(self._path, faces, len(shape.vertices))
        for group in np.unique(groups).tolist():
            positions = PerCorner(shape.vertices, faces[chosen := groups[:, 0] == group])
            yield from (
                [Part(positions)]
                if group == NO_PROPERTY
                else properties.parts(positions, group, indices[chosen])
            )

    def _texture(self, given: Attributes) -> Texture:
        name = _plain(given.get("path", ""))
        if name in self._names:
            image = self._textures.image(name, name, lambda: self._content(name) or b"")
        else:
            image = self._textures.refuse(name, "is missing")
        u, v = (_WRAPS.get(given.get(key, ""), Wrap.REPEAT) for key in ("tilestyleu", "tilestylev"))
        return Texture(image, (u, v))


def _plain(name: str) -> str:
    """Normalize a part's name, in which letter case and escapes do not count."""
    return unquote(name).replace("\\", "/").lstrip("/").lower()
