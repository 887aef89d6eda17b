"""STL. The binary form is streamed. Stored normals are ignored, since many are wrong."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import reading
from taichi_svo.core.mesh import Mesh, Triangles
from taichi_svo.formats.meshes.checks import Bounds, no_faces, truncated
from taichi_svo.formats.meshes.loaded import LoadedMesh
from taichi_svo.formats.numbers import NumberLines
from taichi_svo.formats.text import decode, read_text
from taichi_svo.storage.records import RecordFile

_HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_VERTEX = re.compile(r"^[^\S\n]*vertex(?!\S)(.*)", re.MULTILINE | re.IGNORECASE)


def read(path: Path, budget: Budget) -> Mesh:
    with reading(path), path.open("rb") as file:
        start, size = file.read(4096), path.stat().st_size
    count = int.from_bytes(start[80:_HEADER_BYTES], "little")
    spare = size - _HEADER_BYTES - count * _FACET.itemsize
    # Binary files may start with "solid" too, so the size decides first.
    text = decode(start).lower()
    if spare != 0 and "\0" not in text and (text.lstrip().startswith("solid") or "facet" in text):
        return _read_text(path)
    if not 0 <= spare < _FACET.itemsize:
        raise truncated(path, f"{count:,} triangles are announced in {size:,} bytes")
    return BinaryStl(path, count, budget)


def _read_text(path: Path) -> LoadedMesh:
    text = read_text(path).lower()
    vertices = NumberLines(path, _VERTEX.findall(text), "vertex").columns(0, 3)
    loops = len(re.findall(r"^\s*end\s?loop", text, re.MULTILINE))
    if len(vertices) != 3 * loops or not re.search(r"end\s?solid", text[text.rfind("loop") + 1 :]):
        raise truncated(path, "a facet is incomplete, or 'endsolid' is missing")
    return LoadedMesh(str(path), vertices, np.arange(len(vertices)).reshape(-1, 3), [path])


class BinaryStl(Mesh):
    def __init__(self, path: Path, count: int, budget: Budget) -> None:
        if not count:
            raise no_faces(path)
        self.name, self.triangle_count = str(path), count
        self.files: Sequence[Path] = [path]
        self._facets = RecordFile(path, _FACET, count, _HEADER_BYTES)
        self._bounds = Bounds(path)
        for batch in self.batches(budget.batch_triangles, attributes=False):
            self._bounds.add(batch.corners)

    def bounds(self) -> tuple[Array, Array]:
        return self._bounds.low, self._bounds.high

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for span in spans(self.triangle_count, size):
            yield Triangles(self._facets.read(span.start, span.stop)["corners"].copy())
