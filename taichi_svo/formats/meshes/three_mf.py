"""3MF, with its extensions for materials and production: https://3mf.io/spec.

This places the objects that a package builds. Units stay as they are stored.
"""

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import ParseError, XMLParser
from zipfile import ZipFile

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.mesh import PerCorner, Texture, Wrap
from taichi_svo.formats.archives import opened_zip
from taichi_svo.formats.meshes.checks import check_indices, unsupported
from taichi_svo.formats.meshes.graph import from_columns, walk
from taichi_svo.formats.meshes.materials import Material, TextureSet
from taichi_svo.formats.meshes.scene import Node, Part, SceneMesh
from taichi_svo.formats.meshes.xml_text import local_name, not_xml
from taichi_svo.formats.numbers import parse_numbers, whole_numbers
from taichi_svo.formats.text import decode

Attributes = dict[str, str]
_NO_PROPERTY = -1
_KNOWN_NAMESPACES = ("/core/", "/material/", "/production/", "/trianglesets/")
_GROUPS = ("basematerials", "colorgroup", "texture2dgroup", "multiproperties", "compositematerials")
_GROUP_MEMBERS = ("base", "color", "tex2coord", "multi", "composite")
_WRAPS = {"mirror": Wrap.MIRROR, "clamp": Wrap.CLAMP, "none": Wrap.CLAMP}
_BLOCK_BYTES = 1 << 20


@dataclass
class Resource:
    """An object, a texture, or a group of properties that triangles refer to."""

    kind: str
    attributes: Attributes
    members: list[Attributes] = field(default_factory=list)  # properties, or components
    vertices: "array[float]" = field(default_factory=lambda: array("d"))
    # Each triangle has three vertices, a group of properties, and three indices into that group.
    triangles: "array[int]" = field(default_factory=lambda: array("i"))


class ModelPart:
    """One XML part of a package, parsed without keeping an element for each vertex."""

    def __init__(self, path: Path, blocks: Iterable[bytes]) -> None:
        self.resources: dict[int, Resource] = {}
        self.items: list[Attributes] = []  # what is to be built
        self._path, self._current = path, Resource("", {})
        self._namespaces: dict[str, str] = {}
        parser = XMLParser(target=self)
        try:
            for block in blocks:
                parser.feed(block)
            parser.close()
        except ParseError as error:
            raise not_xml(path, error) from None
        except (LookupError, ValueError):
            raise InputError(f"{path}: its XML is in an unknown encoding. Use UTF-8.") from None

    def start_ns(self, prefix: str, uri: str) -> None:
        self._namespaces[prefix] = uri

    def start(self, tag: str, given: Attributes) -> None:
        """Record an element. The XML parser calls this at each start tag."""
        kind, current = local_name(tag), self._current
        try:
            if kind == "vertex":
                current.vertices.extend((float(given["x"]), float(given["y"]), float(given["z"])))
            elif kind == "triangle":
                current.triangles.extend(self._triangle(given))
            else:
                self._start_other(kind, {local_name(key): value for key, value in given.items()})
        except (KeyError, ValueError, OverflowError):
            shown = " ".join(f'{local_name(key)}="{value}"' for key, value in given.items())
            raise InputError(
                f"{self._path}: <{kind} {shown[:100]}> lacks a number. Export it again."
            ) from None

    def _triangle(self, given: Attributes) -> tuple[int, ...]:
        defaults = self._current.attributes
        group = given.get("pid", defaults.get("pid", _NO_PROPERTY))
        first = given.get("p1", defaults.get("pindex", 0))
        properties = group, first, given.get("p2", first), given.get("p3", first)
        return tuple(map(int, (given["v1"], given["v2"], given["v3"], *properties)))

    def _start_other(self, kind: str, given: Attributes) -> None:
        if kind in ("object", "texture2d", *_GROUPS):
            self._current = self.resources[int(given["id"])] = Resource(kind, given)
        elif kind in ("component", *_GROUP_MEMBERS):
            self._current.members.append(given)
        elif kind == "item":
            self.items.append(given)
        elif kind == "beamlattice":
            warn(f"{self._path}: a beam lattice is left out. Export it as a mesh.")
        elif kind == "model":
            for prefix in given.get("requiredextensions", "").split():
                uri = self._namespaces.get(prefix, prefix)
                if not any(known in uri for known in _KNOWN_NAMESPACES):
                    raise unsupported(self._path, uri[:100])


class _Use(NamedTuple):
    """An item of the build, or a component of an object."""

    part_name: str
    object_id: int
    transform: str


def read(path: Path, budget: Budget) -> SceneMesh:
    textures = TextureSet(path, budget)
    with opened_zip(path) as archive:
        return SceneMesh(path, _Package(path, archive, textures).nodes(), textures)


class _Package:
    def __init__(self, path: Path, archive: ZipFile, textures: TextureSet) -> None:
        self._path, self._archive, self._textures = path, archive, textures
        self._names = {_plain(name): name for name in archive.namelist()}
        self._models: dict[str, ModelPart] = {}

    def nodes(self) -> Iterator[Node]:
        root = self._root_name()
        items = [self._use(root, item) for item in self._model(root).items]
        made: dict[tuple[str, int], list[Part]] = {}
        for (name, number, _), to_world in walk(self._path, items, self._expand):
            if (name, number) not in made:
                made[name, number] = list(self._parts(name, self._resource(name, number)))
            title = self._resource(name, number).attributes.get("name", "")
            yield Node(title, [(part, to_world) for part in made[name, number]])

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
            if group != _NO_PROPERTY:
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
            texts = (m.get("color") or m.get("displaycolor", "") for m in group.members)
            colors = [self._color(text) for text in texts]
            part.colors = PerCorner(unit_colors(np.array(colors, np.uint8).reshape(-1, 3)), indices)
            if group.kind == "basematerials":
                check_indices(self._path, indices, len(colors), "colour")
                used, part.material_numbers = np.unique(indices[:, 0], return_inverse=True)
                names = (group.members[number].get("name", "") for number in used)
                part.materials = [
                    Material(colors[n], name=name) for n, name in zip(used, names, strict=True)
                ]
        elif group is not None and group.kind == "texture2dgroup":
            texts = (f"{m.get('u')} {m.get('v')} 0" for m in group.members)
            uvs = [parse_numbers(self._path, text)[:2] for text in texts]
            part.uvs = PerCorner(np.array(uvs).reshape(-1, 2), indices)
            texture = self._resource(part_name, self._ids(group.attributes, "texid")[0])
            part.texture = self._texture(texture.attributes)
            part.materials = [Material(texture=part.texture)]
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
