"""The binary data of a glTF file: buffers, views of those, and typed accessors into the views."""

import base64
import binascii
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import format_size
from taichi_svo.core.errors import InputError, reading
from taichi_svo.formats.finding import current_reach, find_file
from taichi_svo.formats.meshes.gltf import meshopt
from taichi_svo.formats.meshes.gltf.document import Document, Entry

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_COMPONENTS |= {5124: "<i4", 5130: "<f8", 5131: "<f2"}  # beyond the core of the specification
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
# Counts cost a file nothing to declare. What is made of them may take this many bytes, and so many
# more for each byte that is really there. Draco shrinks a mesh some 50-fold.
_ALWAYS_ALLOWED, _MOST_RATIO = 64 << 20, 1000


def embedded_bytes(entry: Entry, uri: str) -> bytes | None:
    """Return the content of a data URI, or None for any other kind of URI."""
    if uri[:5].lower() != "data:":
        return None
    kind, _, content = uri.partition(",")
    data = unquote_to_bytes(content.encode(errors="replace"))
    try:
        return base64.b64decode(data + b"==") if kind.lower().endswith("base64") else data
    except binascii.Error:
        raise entry.fault("has damaged base64 data") from None


class Accessors:
    def __init__(self, document: Document, files: list[Path]) -> None:
        """Prepare to read. The path of each buffer file that is read is added to ``files``."""
        self._document, self._files = document, files
        self._loaded: dict[Entry, Array] = {}
        self._spent, self._allowed = 0, _ALWAYS_ALLOWED + _MOST_RATIO * document.size

    def spend(self, entry: Entry, size: int) -> None:
        """Charge ``size`` bytes to the allowance, before making an array of a declared size."""
        self._spent += size
        if self._spent > self._allowed:
            raise entry.fault(
                f"would bring the model to {format_size(self._spent)}, far more than a file of "
                "this size can hold"
            )

    def read(self, entry: Entry, key: str, widths: tuple[int, ...]) -> Array:
        """Read an entry's accessor as (count, width). Normalized values become floats."""
        accessor = self._document.named_by(entry, key, "accessors")
        if _WIDTHS.get(accessor.get("type", str)) not in widths:
            raise accessor.fault(f"has the wrong type for {entry.place}.{key}")
        if accessor not in self._loaded:
            self._loaded[accessor] = normalized(accessor, self._values(accessor))
        return self._loaded[accessor]

    def view(self, entry: Entry) -> Array:
        """Return the bytes of the buffer view that an entry names."""
        view = self._document.named_by(entry, "bufferView", "bufferViews")
        if view not in self._loaded:
            packed = view.extension("KHR_meshopt_compression") or view.extension(
                "EXT_meshopt_compression"
            )
            data = self._stretch(packed or view)
            if packed:
                self.spend(packed, packed.get("count", int) * packed.get("byteStride", int))
            self._loaded[view] = meshopt.decoded(packed, data.tobytes()) if packed else data
        return self._loaded[view]

    def _values(self, accessor: Entry) -> Array:
        count, width = accessor.get("count", int), _WIDTHS[accessor.get("type", str)]
        dtype, sparse = _component_type(accessor), accessor.child("sparse")
        if "bufferView" in accessor:
            values = self._rows(accessor, count, width, dtype)
        else:
            values = np.broadcast_to(np.zeros((), dtype), (count, width))
        self.spend(accessor, 4 * count * width)
        if sparse:
            listed, changed = sparse.child("indices"), sparse.get("count", int)
            places = self._rows(listed, changed, 1, _component_type(listed))[:, 0]
            if places.dtype.kind != "u" or (changed and places.max() >= count):
                raise sparse.fault("has an index that is out of range")
            values = values.copy()
            values[places] = self._rows(sparse.child("values"), changed, width, dtype)
        return values

    def _rows(self, entry: Entry, count: int, width: int, dtype: np.dtype[np.generic]) -> Array:
        data = self.view(entry)
        start = entry.get("byteOffset", int, 0)
        size = width * dtype.itemsize
        view = self._document.named_by(entry, "bufferView", "bufferViews")
        stride = view.get("byteStride", int, 0) or size
        if not count:
            return np.empty((0, width), dtype)
        if stride < size or start + (count - 1) * stride + size > len(data):
            raise entry.fault(f"declares {count:,} elements, which {view.place} does not hold")
        return np.ndarray((count, width), dtype, data.data, start, (stride, dtype.itemsize))

    def _stretch(self, view: Entry) -> Array:
        buffer = self._document.named_by(view, "buffer", "buffers")
        if buffer not in self._loaded:
            self._loaded[buffer] = np.frombuffer(self._buffer(buffer), np.uint8)
        data, start = self._loaded[buffer], view.get("byteOffset", int, 0)
        stop = start + view.get("byteLength", int)
        if stop > len(data):
            raise view.fault(
                f"ends at byte {stop:,} of a buffer that is truncated at {len(data):,}"
            )
        return data[start:stop]

    def _buffer(self, buffer: Entry) -> bytes | memoryview:
        if "uri" not in buffer:
            is_first = buffer is self._document.all("buffers")[0]
            if self._document.binary_chunk is None or not is_first:
                raise buffer.fault("has no data")
            return self._document.binary_chunk
        uri, model = buffer.get("uri", str), self._document.path
        if (data := embedded_bytes(buffer, uri)) is not None:
            return data
        if (path := find_file(model.parent, uri)) is None:
            raise InputError(f"{model}: needs {uri[:200]}, which {current_reach().absence}.")
        with reading(path):
            data = path.read_bytes()
        if path not in self._files:
            self._files.append(path)
            self._allowed += _MOST_RATIO * len(data)
        self.spend(buffer, len(data))
        return data


def normalized(accessor: Entry, values: Array) -> Array:
    if values.dtype.kind == "f" or not accessor.get("normalized", bool, False):
        return values
    scaled: Array = np.maximum(values / np.float32(np.iinfo(values.dtype).max), -1)
    return scaled


def _component_type(entry: Entry) -> np.dtype[np.generic]:
    if (code := entry.get("componentType", int)) not in _COMPONENTS:
        raise entry.fault(f"has the unknown componentType {code}")
    return np.dtype(_COMPONENTS[code])
