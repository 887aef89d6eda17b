"""The .sm format: a count and that many vertices, then a count and that many triangles."""

import re
from pathlib import Path

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.formats.meshes.checks import truncated
from taichi_svo.formats.meshes.loaded import LoadedMesh
from taichi_svo.formats.numbers import parse_numbers, whole_numbers
from taichi_svo.formats.text import read_text


def read(path: Path, budget: Budget) -> LoadedMesh:
    words = re.sub(r"#.*", "", read_text(path)).split()
    vertices = _counted_triples(path, words, 0, "vertices")
    faces = _counted_triples(path, words, 1 + vertices.size, "faces")
    return LoadedMesh(str(path), vertices, whole_numbers(path, faces, "a vertex index"), [path])


def _counted_triples(path: Path, words: list[str], start: int, what: str) -> Array:
    if start >= len(words):
        raise truncated(path, f"the number of {what} is missing")
    count = int(whole_numbers(path, parse_numbers(path, words[start]), f"the number of {what}")[0])
    if not 0 <= 3 * count < len(words) - start:
        raise truncated(path, f"{count:,} {what} are announced")
    return parse_numbers(path, "\n".join(words[start + 1 : start + 1 + 3 * count])).reshape(-1, 3)
