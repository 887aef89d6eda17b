"""The base colour of a glTF material: a linear factor, times an sRGB texture."""

from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.mesh import Image, Texture, Wrap
from taichi_svo.formats.meshes.gltf.accessors import Accessors, embedded_bytes
from taichi_svo.formats.meshes.gltf.document import Document, Entry
from taichi_svo.formats.meshes.materials import Material, TextureSet

_WRAPS = {33071: Wrap.CLAMP, 33648: Wrap.MIRROR}
_FLIP = np.array([[1.0, 0, 0], [0, -1, 1]])  # In glTF, v counts from the top of an image.
_OTHER_SOURCES = ("EXT_texture_webp", "EXT_texture_avif", "MSFT_texture_dds", "KHR_texture_basisu")


@dataclass
class BaseColor:
    material: Material
    has_factor: bool = False
    has_image: bool = False
    uv_set: int = 0


class Materials:
    def __init__(self, document: Document, accessors: Accessors, textures: TextureSet) -> None:
        self._document, self._accessors, self._textures = document, accessors, textures
        self._read: dict[Entry, BaseColor] = {}

    def of(self, primitive: Entry) -> BaseColor:
        if "material" not in primitive:
            return BaseColor(Material(uv_transform=_FLIP))
        entry = self._document.named_by(primitive, "material", "materials")
        if entry not in self._read:
            self._read[entry] = self._base_color(entry)
        return self._read[entry]

    def _base_color(self, entry: Entry) -> BaseColor:
        glossy = entry.extension("KHR_materials_pbrSpecularGlossiness")
        model, prefix = (
            (glossy, "diffuse") if glossy else (entry.child("pbrMetallicRoughness"), "baseColor")
        )
        factor, usage = model.numbers(f"{prefix}Factor", [1] * 4), model.child(f"{prefix}Texture")
        image, wraps = None, (Wrap.REPEAT, Wrap.REPEAT)
        if usage:
            texture = self._document.named_by(usage, "index", "textures")
            image, wraps = self._image(texture), self._wraps(texture)
        cutout = None
        if entry.get("alphaMode", str, "OPAQUE") == "MASK":
            threshold = entry.number("alphaCutoff", 0.5) / max(factor[3], 1e-9)
            cutout = self._textures.cutout(image, threshold)
        transform = usage.extension("KHR_texture_transform")
        number = self._textures.number(Texture(image, wraps, cutout))
        material = Material(unit_colors(factor[:3]).tolist(), number, _uv_transform(transform))
        uv_set = transform.get("texCoord", int, usage.get("texCoord", int, 0))
        return BaseColor(material, f"{prefix}Factor" in model, image is not None, uv_set)

    def _wraps(self, texture: Entry) -> tuple[Wrap, Wrap]:
        if "sampler" not in texture:
            return Wrap.REPEAT, Wrap.REPEAT
        sampler = self._document.named_by(texture, "sampler", "samplers")
        u, v = (_WRAPS.get(sampler.get(key, int, 0), Wrap.REPEAT) for key in ("wrapS", "wrapT"))
        return u, v

    def _image(self, texture: Entry) -> Image | None:
        sources = (s for s in (texture, *map(texture.extension, _OTHER_SOURCES)) if "source" in s)
        if (source := next(sources, None)) is None:
            return self._textures.refuse(texture.place, "has no image")
        image = self._document.named_by(source, "source", "images")
        name = f"{image.place} {image.get('name', str, '')}".strip()
        if "bufferView" in image:
            return self._textures.image(image, name, self._accessors.view(image).tobytes)
        uri = image.get("uri", str)
        if (data := embedded_bytes(image, uri)) is None:
            return self._textures.file_image(uri)
        return self._textures.image(image, name, lambda: data)


def _uv_transform(transform: Entry) -> Array:
    """Return the (2, 3) matrix that applies KHR_texture_transform, and then flips v."""
    angle, scale = transform.number("rotation", 0), transform.numbers("scale", [1, 1])
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    matrix = np.column_stack([rotation * scale, transform.numbers("offset", [0, 0])])
    flipped: Array = _FLIP @ np.vstack([matrix, [0, 0, 1]])
    return flipped
