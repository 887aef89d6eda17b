"""Wavefront material libraries."""

import re
from collections.abc import Sequence
from pathlib import Path

from taichi_svo.core.colors import UntypedScale
from taichi_svo.core.errors import InputError, warn
from taichi_svo.formats.meshes.materials import Material, TextureSet, find_file, spellings
from taichi_svo.formats.numbers import parse_numbers
from taichi_svo.formats.text import read_text

_STATEMENT = re.compile(r"^[ \t]*(newmtl|kd|map_kd)[ \t]+(.*)", re.MULTILINE | re.IGNORECASE)
_OPTION = re.compile(
    r"-(?:(?:o|s|t|mm)(?:\s+[-+.\deE]+(?=\s))+"
    r"|(?:blend[uv]|bm|boost|cc|clamp|imfchan|texres|type|colorspace)\s+\S+)\s+",
    re.IGNORECASE,
)


def read_materials(
    model: Path, libraries: Sequence[str], names: Sequence[str], textures: TextureSet
) -> list[Material | None]:
    """The material of each name, or None where no library defines it."""
    defined: dict[str, tuple[Path, dict[str, str]]] = {}
    complete = bool(libraries)
    for library in dict.fromkeys(libraries):
        # One name with spaces in it, or several names.
        whole = find_file(model.parent, library)
        paths = [whole] if whole else [find_file(model.parent, word) for word in library.split()]
        if None in paths:
            complete = False
            warn(f"{model}: the material file {library} is missing; its faces stay white.")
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
    """A name, which may itself hold a # as in "Material #25"."""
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
    if name := statements.get("map_kd"):
        while option := _OPTION.match(name):
            if _moves_texture(option.group()):
                warn(f"{path}: the texture option {option.group().strip()} is ignored.")
            name = name[option.end() :]
        material.texture = textures.number(path.parent, name)
    return material


def _moves_texture(option: str) -> bool:
    flag, *values = option.lower().split()
    neutral = {"-s": r"1(\.0*)?", "-o": r"-?0(\.0*)?"}.get(flag)
    return neutral is not None and not all(re.fullmatch(neutral, value) for value in values[:2])
