"""The diffuse colour or texture of a Collada material."""

from xml.etree.ElementTree import Element

from taichi_svo.core.colors import unit_colors
from taichi_svo.core.mesh import Texture, Wrap
from taichi_svo.formats.meshes.collada.document import Document
from taichi_svo.formats.meshes.materials import Material, TextureSet

_WRAPS = {"MIRROR": Wrap.MIRROR, "CLAMP": Wrap.CLAMP, "BORDER": Wrap.CLAMP}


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
    result, color = Material(), document.numbers(diffuse.find("color"))
    if len(color) >= 3:
        result.color = unit_colors(color[:3]).tolist()
    if (texture := diffuse.find("texture")) is None:
        return result, None
    result.texture = textures.number(
        _texture(document, effect, texture.get("texture", ""), textures)
    )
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
