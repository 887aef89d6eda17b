"""Parse the XML of one part of a package."""

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import ParseError, XMLParser

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, warn
from taichi_svo.formats.meshes.checks import unsupported
from taichi_svo.formats.meshes.graph import from_columns
from taichi_svo.formats.meshes.xml_text import local_name, not_xml
from taichi_svo.formats.numbers import parse_numbers, whole_numbers

Attributes = dict[str, str]
NO_PROPERTY = -1
_KNOWN_NAMESPACES = ("/core/", "/material/", "/production/", "/trianglesets/")
_GROUPS = ("basematerials", "colorgroup", "texture2dgroup", "multiproperties", "compositematerials")
_GROUP_MEMBERS = ("base", "color", "tex2coord", "multi", "composite")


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
        self._own_space, self.left_out = "", Counter[str]()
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
        kind, current, space = local_name(tag), self._current, tag.partition("}")[0] * ("}" in tag)
        self._own_space = space if kind == "model" else self._own_space
        if space != self._own_space and not any(known in space for known in _KNOWN_NAMESPACES):
            self._pass_over(kind)
            return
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

    def _pass_over(self, kind: str) -> None:
        """An extension that is not required may be ignored, and its elements may have our names."""
        self.left_out["elements of optional extensions"] += 1
        if kind == "beamlattice":
            warn(f"{self._path}: a beam lattice is left out. Export it as a mesh.")

    def _triangle(self, given: Attributes) -> tuple[int, ...]:
        defaults = self._current.attributes
        group = given.get("pid", defaults.get("pid", NO_PROPERTY))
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
        elif kind == "model":
            for prefix in given.get("requiredextensions", "").split():
                uri = self._namespaces.get(prefix, prefix)
                if not any(known in uri for known in _KNOWN_NAMESPACES):
                    raise unsupported(self._path, uri[:100])


def ids_of(path: Path, given: Attributes, key: str) -> list[int]:
    return list(whole_numbers(path, parse_numbers(path, given.get(key, "")), key).tolist()) or [0]


def matrix_of(path: Path, transform: str) -> Array:
    numbers = parse_numbers(path, transform)
    if len(numbers) not in (0, 12):
        raise InputError(f"{path}: a transform needs 12 numbers. Export it again.")
    return from_columns(numbers) if len(numbers) else np.eye(4)
