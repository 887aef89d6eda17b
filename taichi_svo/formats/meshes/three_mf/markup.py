"""Parse one XML part of a 3MF package, without keeping an element for each vertex."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import ParseError, XMLParser

from taichi_svo.core.errors import InputError, warn
from taichi_svo.formats.meshes.xml_text import local_name, not_xml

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
        elif kind == "beamlattice":
            warn(f"{self._path}: a beam lattice is left out. Export it as a mesh.")
        elif kind == "model":
            for prefix in given.get("requiredextensions", "").split():
                uri = self._namespaces.get(prefix, prefix)
                if not any(known in uri for known in _KNOWN_NAMESPACES):
                    raise InputError(
                        f"{self._path}: requires the extension {uri[:100]}, which is not "
                        "supported. Export the model without it."
                    )
