"""Wavefront material libraries."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.colors import UntypedScale
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.mesh import Image, Texture, Wrap
from taichi_svo.formats.finding import current_reach, find_file, spellings
from taichi_svo.formats.meshes.materials import Material, TextureSet
from taichi_svo.formats.numbers import parse_numbers
from taichi_svo.formats.text import read_text

_STATEMENT = re.compile(r"^[ \t]*(newmtl|kd|map_kd|map_d)[ \t]+(.*)", re.MULTILINE | re.IGNORECASE)
_OPTION = re.compile(
    r"-(?:(?:o|s|t|mm)(?:\s+[-+.\deE]+(?=\s))+"
    r"|(?:blend[uv]|bm|boost|cc|clamp|imfchan|texres|type|colorspace)\s+\S+)\s+",
    re.IGNORECASE,
)


def read_materials(
    model: Path, libraries: Sequence[str], names: Sequence[str], textures: TextureSet
) -> list[Material | None]:
    """Return the material of each name, or None where no library defines it."""
    defined: dict[str, tuple[Path, dict[str, str]]] = {}
    complete = bool(libraries)
    for library in dict.fromkeys(libraries):
        # The statement holds either one name with spaces in it, or several names.
        whole = find_file(model.parent, library)
        paths = [whole] if whole else [find_file(model.parent, word) for word in library.split()]
        if None in paths:
            complete = False
            absence = current_reach().absence
            warn(f"{model}: the material file {library} {absence}; its faces stay white.")
        for path in filter(None, paths):
            textures.files.append(path)
            statements: dict[str, str] = {}
            for keyword, rest in _STATEMENT.findall(read_text(path)):
                if keyword.lower() == "newmtl":
                    statements = {}
                    for spelling in spellings(without_comment(rest)):
                        defined.setdefault(spelling, (path, statements))
                else:
                    statements[keyword.lower()] = without_comment(rest)

    materials: list[Material | None] = []
    for name in names:
        found = next((defined[s] for s in spellings(name) if s in defined), None)
        if found is None and complete:
            warn(f"{model}: the material {name} is in no material file; its faces stay white.")
        materials.append(None if found is None else _material(*found, textures))
    return materials


def without_comment(rest: str) -> str:
    """Strip a trailing comment from a name, which may itself hold a # as in "Material #25"."""
    return re.sub(r"\s#(\s.*)?$", "", rest).strip()


def _material(path: Path, statements: dict[str, str], textures: TextureSet) -> Material:
    material = Material()
    if "kd" in statements:
        try:
            values = parse_numbers(path, statements["kd"].partition("#")[0])
            if len(values):
                rgb = values[:3] if len(values) > 2 else values[[0] * 3]
                material.color = UntypedScale().observe(rgb).unit_colors(rgb).tolist()
        except InputError as error:
            warn(f"{error} That material stays white.")
    color, opacity = (_map(path, statements.get(key, ""), textures) for key in ("map_kd", "map_d"))
    placing = color if color.image else opacity
    material.uv_transform = placing.uv_transform
    cutout = textures.opacity_cutout(opacity.image)
    material.texture = textures.number(Texture(color.image, (placing.wrap, placing.wrap), cutout))
    return material


class _Map(NamedTuple):
    image: Image | None
    wrap: Wrap
    uv_transform: Array | None


def _map(path: Path, rest: str, textures: TextureSet) -> _Map:
    """Parse the words after a keyword such as ``map_Kd``: options, and then a file's name."""
    options: dict[str, list[str]] = {}
    while option := _OPTION.match(rest):
        flag, *words = option.group().lower().split()
        options[flag], rest = words, rest[option.end() :]

    def pair(flag: str, default: float) -> list[float]:
        try:
            numbers = parse_numbers(path, " ".join(options.get(flag, []))).tolist()
        except InputError as error:
            warn(f"{error} The texture option {flag} is ignored.")
            numbers = []
        return [*numbers, default, default][:2]

    scale, offset = pair("-s", 1), pair("-o", 0)
    is_moved = (scale, offset) != ([1, 1], [0, 0])
    return _Map(
        textures.file_image(rest, path.parent) if rest else None,
        Wrap.CLAMP if options.get("-clamp") == ["on"] else Wrap.REPEAT,
        np.column_stack([np.diag(scale), offset]) if is_moved else None,
    )
