"""Turn the primitives of a Collada ``<mesh>`` into parts, with their diffuse colour or texture."""

from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import warn
from taichi_svo.core.mesh import PerCorner, Texture, Wrap
from taichi_svo.formats.meshes.checks import check_indices, truncated
from taichi_svo.formats.meshes.collada.document import Document
from taichi_svo.formats.meshes.materials import Material, TextureSet
from taichi_svo.formats.meshes.polygons import fan_corners, strip_corners, triangulate
from taichi_svo.formats.meshes.scene import Part

SURFACES = ("triangles", "polylist", "polygons", "tristrips", "trifans")
_WRAPS = {"MIRROR": Wrap.MIRROR, "CLAMP": Wrap.CLAMP, "BORDER": Wrap.CLAMP}


def part_of(document: Document, primitive: Element, uv_set: str | None) -> Part | None:
    """Return a primitive as a part, or None if empty. Each corner has an index for each input."""
    inputs = _inputs(document, primitive)
    width = 1 + max((document.count(i, "offset", 0) for i in primitive.findall("input")), default=0)
    lists = [document.indices(p) for p in primitive.iter("p")]
    if not any(map(len, lists)):
        return None
    if any(len(indices) % width for indices in lists) or "POSITION" not in inputs:
        raise truncated(document.path, f"a corner of <{primitive.tag}> lacks an index")
    rows = np.concatenate(lists).reshape(-1, width)

    def column(semantic: str, size: int, wanted_set: str | None = None) -> tuple[Array, Array]:
        choices = inputs[semantic]
        entry, offset = next((c for c in choices if c[0].get("set") == wanted_set), choices[0])
        return document.table(entry.get("source"), size), rows[:, offset]

    points, vertices = column("POSITION", 3)
    check_indices(document.path, vertices, len(points))
    sizes = [len(indices) // width for indices in lists]
    corners = _corners(document, primitive, sizes, lambda: points[vertices])

    def attribute(semantic: str, size: int, wanted_set: str | None = None) -> PerCorner | None:
        if semantic not in inputs:
            return None
        table, indices = column(semantic, size, wanted_set)
        # Exporters write -1 for a corner that has none.
        return PerCorner(table, np.maximum(indices[corners], 0)) if len(table) else None

    colors = attribute("COLOR", 3)
    return Part(
        PerCorner(points, vertices[corners]),
        normals=attribute("NORMAL", 3),
        colors=colors and PerCorner(unit_colors(colors.table), colors.indices),
        uvs=attribute("TEXCOORD", 2, uv_set),
    )


def _inputs(document: Document, primitive: Element) -> dict[str, list[tuple[Element, int]]]:
    """Return the inputs by semantic, each with its column. Those of ``<vertices>`` share one."""
    inputs: dict[str, list[tuple[Element, int]]] = {}
    for entry in primitive.findall("input"):
        members = [entry]
        if entry.get("semantic") == "VERTEX":
            members = document.linked(entry.get("source"), "vertices").findall("input")
        for member in members:
            column = document.count(entry, "offset", 0)
            inputs.setdefault(member.get("semantic", ""), []).append((member, column))
    return inputs


def _corners(
    document: Document, primitive: Element, list_sizes: list[int], points: Callable[[], Array]
) -> Array:
    """Cut a primitive into triangles, and return the (triangles, 3) row numbers of the corners."""
    sizes, total = np.array(list_sizes), sum(list_sizes)
    if primitive.tag in ("tristrips", "trifans"):
        corners_of = strip_corners if primitive.tag == "tristrips" else fan_corners
        starts = np.cumsum(sizes) - sizes
        return np.concatenate([corners_of(n) + s for n, s in zip(list_sizes, starts, strict=True)])
    if primitive.tag == "triangles":
        sizes = np.full(total // 3, 3)
    elif primitive.tag == "polylist":
        sizes = document.indices(primitive.find("vcount"))
    elif primitive.find("ph") is not None:
        warn(f"{document.path}: the holes in its polygons are filled. Export it triangulated.")
    if sizes.sum() != total or sizes.min() < 0 or sizes.max() > total:
        raise truncated(document.path, f"the corners of <{primitive.tag}> do not match its faces")
    return triangulate(document.path, sizes, points)[0]


def bound_material(
    document: Document, binding: Element, textures: TextureSet
) -> tuple[Material | None, str | None]:
    """Return the material of an ``<instance_material>``, and the UV set that its texture uses."""
    material = document.find(binding.get("target"), "material")
    use = None if material is None else material.find("instance_effect")
    effect = None if use is None else document.find(use.get("url"), "effect")
    if effect is None:
        return None, None
    shaders = ("profile_COMMON/technique/*/diffuse", "profile_COMMON/technique/constant/emission")
    diffuse = next((found for place in shaders for found in effect.findall(place)), None)
    if diffuse is None:
        return None, None
    assert material is not None
    result = Material(name=material.get("name") or material.get("id", ""))
    color = document.numbers(diffuse.find("color"))
    if len(color) >= 3:
        result.color = unit_colors(color[:3]).tolist()
    if (texture := diffuse.find("texture")) is None:
        return result, None
    name = texture.get("texture", "")
    result.texture = textures.number(_texture(document, effect, name, textures))
    sets = {i.get("semantic"): i.get("input_set") for i in binding.findall("bind_vertex_input")}
    return result, sets.get(texture.get("texcoord"))


def _texture(document: Document, effect: Element, name: str, textures: TextureSet) -> Texture:
    """Follow a name to its image, through a sampler and a surface where the file has those."""
    parameters = {parameter.get("sid"): parameter for parameter in effect.iter("newparam")}
    u = v = Wrap.REPEAT
    if name in parameters and (sampler := parameters[name].find("sampler2D")) is not None:
        modes = (sampler.findtext(key, "").strip() for key in ("wrap_s", "wrap_t"))
        u, v = (_WRAPS.get(mode, Wrap.REPEAT) for mode in modes)
        use = sampler.find("instance_image")
        name = sampler.findtext("source", "").strip() if use is None else use.get("url", "")
    if name in parameters:
        name = parameters[name].findtext("surface/init_from", name)
    image = document.find(name, "image")
    file = None if image is None else image.findtext("init_from/ref") or image.findtext("init_from")
    if not (file and file.strip()):
        return Texture(textures.refuse(name, "names no file"))
    return Texture(textures.file_image(file), (u, v))
