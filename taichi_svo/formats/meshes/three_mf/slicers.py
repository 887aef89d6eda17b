"""What PrusaSlicer, Bambu Studio and OrcaSlicer say of the *volumes* of their objects.

The model has each volume as an ordinary mesh, and a file beside it tells its role. PrusaSlicer
names ranges of an object's triangles. The other two name its components.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, warn
from taichi_svo.formats.meshes.checks import check_indices
from taichi_svo.formats.meshes.graph import is_mirror
from taichi_svo.formats.meshes.three_mf.model import ids_of

CONFIG_NAMES = ("metadata/slic3r_pe_model.config", "metadata/model_settings.config")
_NEGATIVE = "negative parts"
_ROLES = {
    **dict.fromkeys(("NegativeVolume", "negative_part"), _NEGATIVE),
    **dict.fromkeys(("ParameterModifier", "modifier_part"), "modifiers"),
    **dict.fromkeys(("SupportBlocker", "support_blocker"), "support blockers"),
    **dict.fromkeys(("SupportEnforcer", "support_enforcer"), "support enforcers"),
}


@dataclass
class Entry:
    """What a slicer says of one volume."""

    name: str
    role: str | None  # None for material
    triangles: slice | None  # of the object's own mesh
    component: int  # If it has none of those, this is the id of its component's object.


@dataclass
class Shape:
    name: str
    role: str | None
    part_name: str  # the part of the package that has its properties
    vertices: Array
    triangles: Array  # (n, 7), as in a `Resource`

    def moved(self, matrix: Array) -> "Shape":
        order = [0, 2, 1, 3, 4, 6, 5] if is_mirror(matrix) else slice(None)
        return replace(
            self,
            vertices=self.vertices @ matrix[:3, :3].T + matrix[:3, 3],
            triangles=self.triangles[:, order],
        )


def entries_in(path: Path, config: bytes) -> Iterator[tuple[int, list[Entry]]]:
    """Yield the id of each object that has volumes, and those."""
    try:
        objects = fromstring(config).findall("object")
    except (ParseError, LookupError, ValueError):
        raise InputError(f"{path}: its slicer's settings are damaged. Export it again.") from None
    for item in objects:
        entries = []
        for volume in (*item.findall("volume"), *item.findall("part")):
            facts = {fact.get("key"): fact.get("value", "") for fact in volume.findall("metadata")}
            role = _ROLES.get(volume.get("subtype") or facts.get("volume_type", ""))
            role = role or ("modifiers" if facts.get("modifier") == "1" else None)
            first, last, number = (
                ids_of(path, volume.attrib, key)[0] for key in ("firstid", "lastid", "id")
            )
            entries.append(
                Entry(
                    facts.get("name", ""),
                    role,
                    slice(first, last + 1) if "lastid" in volume.attrib else None,
                    number,
                )
            )
        yield from [(ids_of(path, item.attrib, "id")[0], entries)] if entries else []


def material_of(path: Path, shapes: Sequence[Shape], left_out: Counter[str]) -> list[Shape]:
    """Return the volumes of one object that are material, less its negative ones."""
    left_out.update(shape.role for shape in shapes if shape.role and shape.role != _NEGATIVE)
    kept, negatives = (
        [s for s in shapes if s.role == role and len(s.triangles)] for role in (None, _NEGATIVE)
    )
    if not negatives:
        return kept
    if find_spec("manifold3d") is None:
        warn(f'{path}: negative parts are not subtracted. Run: pip install "taichi-svo[formats]"')
        return kept
    cutters = [_solid(path, shape) for shape in negatives]
    return [_less(path, shape, cutters) for shape in kept]


def _solid(path: Path, shape: Shape) -> Any:
    """Return a volume as a solid of manifold3d's, which is empty if its mesh is not closed."""
    manifold3d = import_module("manifold3d")
    check_indices(path, shape.triangles[:, :3], len(shape.vertices))
    used, faces = np.unique(shape.triangles[:, :3], return_inverse=True)
    mesh = manifold3d.Mesh64(shape.vertices[used], faces.reshape(-1, 3).astype(np.uint64))
    mesh.merge()
    try:
        return manifold3d.Manifold(mesh)
    except getattr(manifold3d, "ManifoldError", ()):  # Before version 4 it came back empty.
        return manifold3d.Manifold()


def _less(path: Path, shape: Shape, cutters: Sequence[Any]) -> Shape:
    solid = _solid(path, shape)
    if any(body.is_empty() for body in (solid, *cutters)):
        warn(f"{path}: negative parts are not subtracted where a mesh is not closed. Repair it.")
        return shape
    for cutter in cutters:
        solid -= cutter
    mesh = solid.to_mesh64()
    triangles = shape.triangles[:1].repeat(len(mesh.tri_verts), axis=0)  # A volume has one colour.
    triangles[:, :3] = mesh.tri_verts
    return replace(shape, vertices=np.array(mesh.vert_properties), triangles=triangles)
