"""The JSON of a glTF file, read with checks whose errors say where the fault lies."""

import json
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, reading
from taichi_svo.formats.meshes.checks import truncated, unsupported
from taichi_svo.formats.text import decode

T = TypeVar("T")

_GLB_HEADER, _CHUNK_HEADER = struct.Struct("<4sII"), struct.Struct("<I4s")
_KNOWN_EXTENSIONS = {
    "EXT_mesh_gpu_instancing",
    "EXT_meshopt_compression",
    "EXT_texture_avif",
    "EXT_texture_webp",
    "KHR_draco_mesh_compression",
    "KHR_mesh_quantization",
    "KHR_meshopt_compression",
    "KHR_node_visibility",
    "KHR_texture_basisu",  # Its images get a warning.
    "KHR_texture_transform",
    "MSFT_texture_dds",
}
# These change neither shapes nor base colours, or are read with the material.
_HARMLESS_PREFIXES = ("KHR_materials_", "KHR_lights_", "EXT_lights_", "KHR_animation_", "KHR_xmp")
_KIND_NAMES = {int: "a whole number from 0", str: "text", bool: "true or false", list: "a list"}


@dataclass(eq=False)
class Entry:
    """A JSON object and its place in the file. An absent object is empty, and counts as false."""

    path: Path
    place: str  # such as meshes[3].primitives[0]
    fields: dict[str, Any]

    def __bool__(self) -> bool:
        return bool(self.fields)

    def __contains__(self, key: str) -> bool:
        return self.fields.get(key) is not None

    def fault(self, what: str) -> InputError:
        return InputError(f"{self.path}: {self.place or 'the file'} {what}. Export it again.")

    def get(self, key: str, kind: type[T], default: T | None = None) -> T:
        """Return a field after checking its type. It is required unless there is a default."""
        value = self.fields.get(key)
        if value is None and default is not None:
            return default
        if kind is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        if not isinstance(value, kind) or (isinstance(value, int) and not 0 <= value < 2**53):
            raise self.fault(f"needs '{key}' to be {_KIND_NAMES.get(kind, 'an object')}")
        return value

    def number(self, key: str, default: float) -> float:
        return float(self._finite(key, [self.fields[key]])[0]) if key in self else default

    def numbers(self, key: str, default: Array | list[float]) -> Array:
        """Return a list of finite numbers, which must be as long as a non-empty default."""
        values = self._finite(key, self.get(key, list, list(default)))
        if len(default) and len(values) != len(default):
            raise self.fault(f"needs {len(default)} numbers in '{key}'")
        return values

    def child(self, key: str) -> "Entry":
        return Entry(self.path, f"{self.place}.{key}".lstrip("."), self.get(key, dict, {}))

    def children(self, key: str) -> list["Entry"]:
        items, place = self.get(key, list, []), f"{self.place}.{key}".lstrip(".")
        if not all(isinstance(item, dict) for item in items):
            raise self.fault(f"needs '{key}' to list objects")
        return [Entry(self.path, f"{place}[{number}]", item) for number, item in enumerate(items)]

    def extension(self, name: str) -> "Entry":
        return self.child("extensions").child(name)

    def _finite(self, key: str, values: list[Any]) -> Array:
        if not all(isinstance(v, int | float) and abs(v) < 1e300 for v in values):
            raise self.fault(f"needs finite numbers in '{key}'")
        return np.array(values, np.float64)


class Document:
    def __init__(self, path: Path) -> None:
        with reading(path):
            data = path.read_bytes()
        self.path, self.size = path, len(data)
        text, self.binary_chunk = _chunks(path, data) if data[:4] == b"glTF" else (data, None)
        self.root = Entry(path, "", _parsed(path, text))
        self._lists: dict[str, list[Entry]] = {}
        version = str(self.root.child("asset").fields.get("version", "2"))
        if not version.startswith("2") or isinstance(self.root.fields.get("meshes"), dict):
            raise _other_version(path, version if version[:1] != "2" else "1")
        for name in map(str, self.root.get("extensionsRequired", list, [])):
            if name not in _KNOWN_EXTENSIONS and not name.startswith(_HARMLESS_PREFIXES):
                raise unsupported(path, name[:80])

    def all(self, kind: str) -> list[Entry]:
        """Return one of the top-level lists, such as ``nodes``."""
        if kind not in self._lists:
            self._lists[kind] = self.root.children(kind)
        return self._lists[kind]

    def named_by(self, entry: Entry, key: str, kind: str) -> Entry:
        """Return the item of the top-level list ``kind`` whose index is the entry's ``key``."""
        return self._item(entry, entry.get(key, int), kind)

    def listed_by(self, entry: Entry, key: str, kind: str) -> list[Entry]:
        return [self._item(entry, index, kind) for index in entry.get(key, list, [])]

    def _item(self, entry: Entry, index: object, kind: str) -> Entry:
        items = self.all(kind)
        if not isinstance(index, int) or not 0 <= index < len(items):
            raise entry.fault(f"names {kind}[{str(index)[:20]}], and there are {len(items):,}")
        return items[index]


def _other_version(path: Path, version: object) -> InputError:
    return InputError(f"{path}: is glTF {str(version)[:9]}, and only 2.0 is read. Convert it.")


def _chunks(path: Path, data: bytes) -> tuple[bytes, memoryview | None]:
    """Return the JSON and the binary chunk of a GLB."""
    if len(data) < _GLB_HEADER.size:
        raise truncated(path, "the header is incomplete")
    _, version, length = _GLB_HEADER.unpack_from(data)
    if version != 2:
        raise _other_version(path, version)
    chunks: dict[bytes, memoryview] = {}
    start = _GLB_HEADER.size
    while start + _CHUNK_HEADER.size <= min(length, len(data)) and len(chunks) < 2:
        size, tag = _CHUNK_HEADER.unpack_from(data, start)
        start += _CHUNK_HEADER.size + size
        if start > len(data):
            raise truncated(path, f"{start:,} bytes are announced, and it has {len(data):,}")
        chunks.setdefault(tag, memoryview(data)[start - size : start])
    if b"JSON" not in chunks:
        raise truncated(path, "its JSON chunk is missing")
    return bytes(chunks[b"JSON"]).rstrip(b"\0"), chunks.get(b"BIN\0")


def _parsed(path: Path, text: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(decode(text), strict=False)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        fault = f"line {error.lineno}, column {error.colno}: {cause}"
        raise InputError(f"{path}: is not valid JSON at {fault}. Export it again.") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: its JSON is nested too deep, or has an endless number."
        ) from None
    if not isinstance(fields, dict):
        raise InputError(f"{path}: is JSON, but no glTF. Check its extension.")
    return fields
