"""The .ray scene format, of which only vertices, triangles and polygons are read."""

import re
from pathlib import Path

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.formats.meshes.checks import check_indices
from taichi_svo.formats.meshes.loaded import LoadedMesh
from taichi_svo.formats.meshes.polygons import triangulate
from taichi_svo.formats.numbers import NumberLines
from taichi_svo.formats.text import read_text

# A directive's numbers may run over several lines. Whatever else follows them is a remark.
_NUMBERS = r"((?:\s+(?:[-+.\d][^\s#]*|nan|inf))*)"
_VERTEX = re.compile(r"#vertex(?!\S)" + _NUMBERS, re.IGNORECASE)
_SHAPE = re.compile(r"#shape_(triangle|polygon)\s+\S+" + _NUMBERS, re.IGNORECASE)


def read(path: Path, budget: Budget) -> LoadedMesh:
    text = read_text(path)
    vertices = NumberLines.parsed(path, _VERTEX.findall(text), "vertex").columns(0, 3)
    shapes = np.array(_SHAPE.findall(text), object).reshape(-1, 2)
    is_triangle = np.strings.lower(shapes[:, 0].astype(str)) == "triangle"
    lines = np.where(is_triangle, "3" + shapes[:, 1], shapes[:, 1])
    sizes, indices = NumberLines.parsed(path, lines.tolist(), "shape").counted_lists(0)
    check_indices(path, indices, len(vertices))
    corners, _ = triangulate(path, sizes, lambda: vertices[indices])
    return LoadedMesh(str(path), vertices, indices[corners], [path])
