"""Geomview's OFF, with its ST, C and N prefixes."""

import re
from pathlib import Path

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import untyped_colors
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import unit_vectors
from taichi_svo.formats.meshes.checks import no_faces, truncated
from taichi_svo.formats.meshes.loaded import LoadedMesh, flat_colors, triangulate_indexed
from taichi_svo.formats.meshes.normals import mean_normals
from taichi_svo.formats.numbers import NumberLines
from taichi_svo.formats.text import read_text

# The keyword is optional, and some exporters put no space after it.
_HEADER = re.compile(
    r"\s*(?:(ST)?(C)?(N)?OFF\s*)?([0-9]{1,18})\s+([0-9]{1,18})(?![^\s])[ \t]*[0-9]*[ \t]*$",
    re.IGNORECASE | re.MULTILINE,
)


def read(path: Path, budget: Budget) -> LoadedMesh:
    text = re.sub(r"#.*", "", read_text(path))
    header = _HEADER.match(text)
    if header is None:
        raise InputError(f"{path}: has no header of a 3-D text OFF. Export the file again.")
    has_uvs, has_colors, has_normals = map(bool, header.groups()[:3])
    vertex_count, face_count = int(header[4]), int(header[5])
    if not face_count:
        raise no_faces(path)
    lines = list(filter(str.strip, text[header.end() :].split("\n")))
    if len(lines) < vertex_count + face_count:
        raise truncated(path, f"{vertex_count:,} vertices and {face_count:,} faces are announced")
    vertex_lines = NumberLines(path, lines[:vertex_count], "vertex")
    face_lines = NumberLines(path, lines[vertex_count : vertex_count + face_count], "face")
    vertices = vertex_lines.columns(0, 3)
    sizes, indices = face_lines.counted_lists(0)
    corners, polygons = triangulate_indexed(path, vertices, sizes, indices)
    faces = indices[corners]

    normals = colors = uvs = None
    if has_normals:
        normals = mean_normals(unit_vectors(vertex_lines.columns(3, 3))[faces])
    if has_uvs:
        uvs = vertex_lines.columns(np.maximum(vertex_lines.lengths - 2, 3), 2)[faces]
    colored_faces = face_lines.lengths >= sizes + 4  # a single number is a colour-map index
    if has_colors:
        colors = untyped_colors(vertex_lines.columns(6 if has_normals else 3, 3, np.nan))[faces]
    elif colored_faces.any():
        rgb = np.where(colored_faces[:, None], face_lines.columns(sizes + 1, 3, np.nan), np.nan)
        colors = flat_colors(untyped_colors(rgb)[polygons])
    return LoadedMesh(str(path), vertices, faces, [path], normals, colors, uvs)
