"""Turn a glTF primitive and its material into a part of a scene, in its default pose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from itertools import count, takewhile
from typing import Any

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.colors import unit_colors
from taichi_svo.core.errors import warn
from taichi_svo.core.mesh import NO_TEXTURE, Image, PerCorner, Texture, Wrap
from taichi_svo.formats.extras import require
from taichi_svo.formats.meshes.checks import check_indices
from taichi_svo.formats.meshes.gltf.accessors import Accessors, embedded_bytes, normalized
from taichi_svo.formats.meshes.gltf.document import Document, Entry
from taichi_svo.formats.meshes.graph import blended, moved_each, normal_matrices
from taichi_svo.formats.meshes.materials import Material, TextureSet
from taichi_svo.formats.meshes.polygons import fan_corners, strip_corners
from taichi_svo.formats.meshes.scene import Part, uniform

_WRAPS = {33071: Wrap.CLAMP, 33648: Wrap.MIRROR}
_FLIP = np.array([[1.0, 0, 0], [0, -1, 1]])  # In glTF, v counts from the top of an image.
_OTHER_SOURCES = ("EXT_texture_webp", "EXT_texture_avif", "MSFT_texture_dds", "KHR_texture_basisu")
_POINTS, _TRIANGLES, _STRIP, _FAN = 0, 4, 5, 6  # The modes between the first two are lines.
_WIDTHS = {"POSITION": (3,), "NORMAL": (3,), "TEXCOORD": (2,), "COLOR": (3, 4)}


@dataclass
class BaseColor:
    """The base colour of a material: a linear factor, times an sRGB texture."""

    material: Material
    has_factor: bool = False
    has_image: bool = False
    uv_set: int = 0
    is_emitted: bool = False  # Vertex colours do not tint an emission.
    with_vertex_alpha: Callable[[], int] | None = None  # It gives the texture to use with that.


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
        model = glossy or entry.child("pbrMetallicRoughness")
        prefix = "diffuse" if glossy else "baseColor"
        factor, usage = model.numbers(f"{prefix}Factor", [1] * 4), model.child(f"{prefix}Texture")
        mode, opacity = entry.get("alphaMode", str, "OPAQUE"), self._texture_of(usage)
        threshold = (entry.number("alphaCutoff", 0.5) if mode == "MASK" else 0.5) / max(
            factor[3], 1e-9
        )
        emission = entry.numbers("emissiveFactor", [0] * 3)
        if is_emitted := bool(emission.any() and not factor[:3].any()):
            factor, usage = emission, entry.child("emissiveTexture") or usage
        image, wraps = self._texture_of(usage)
        image = None if is_emitted and "emissiveTexture" not in entry else image
        is_masked = mode in ("MASK", "BLEND")

        def number_for(has_vertex_alpha: bool) -> int:
            cutout = (
                self._textures.cutout(opacity[0], threshold, always=has_vertex_alpha)
                if is_masked
                else None
            )
            return self._textures.number(Texture(image, wraps, cutout))

        transform = usage.extension("KHR_texture_transform")
        material = Material(
            unit_colors(factor[:3]).tolist(), number_for(False), _uv_transform(transform)
        )
        material.name = str(entry.fields.get("name") or entry.place)
        uv_set = transform.get("texCoord", int, usage.get("texCoord", int, 0))
        with_alpha = partial(number_for, True) if is_masked else None
        return BaseColor(
            material, f"{prefix}Factor" in model, image is not None, uv_set, is_emitted, with_alpha
        )

    def _texture_of(self, usage: Entry) -> tuple[Image | None, tuple[Wrap, Wrap]]:
        if not usage:
            return None, (Wrap.REPEAT, Wrap.REPEAT)
        texture = self._document.named_by(usage, "index", "textures")
        return self._image(texture), self._wraps(texture)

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


def kind_of(primitive: Entry) -> str | None:
    """Return what a primitive draws: "triangles", "lines" or "points"."""
    if (mode := primitive.get("mode", int, _TRIANGLES)) > _FAN:
        raise primitive.fault(f"has the unknown mode {mode}")
    if "POSITION" not in primitive.child("attributes"):
        return None
    return "triangles" if mode >= _TRIANGLES else "points" if mode == _POINTS else "lines"


class Primitive:
    def __init__(
        self, document: Document, accessors: Accessors, entry: Entry, weights: Array
    ) -> None:
        """Open the primitive ``entry``. ``weights`` are the weights of its morph targets."""
        self._document, self._accessors, self._entry = document, accessors, entry
        self._attributes = entry.child("attributes")
        self._targets = list(zip(weights, entry.children("targets"), strict=False))
        self._packed = entry.extension("KHR_draco_mesh_compression")
        self._unpacked: Any = self._packed and self._from_draco()
        self._count = len(self._stored("POSITION"))

    def part(self, base: BaseColor, poses: Array | None) -> Part:
        """Return it as a part, which is in world coordinates if a skin's ``poses`` are given."""
        faces, points = self._faces(), self._morphed("POSITION")
        normals = self._morphed("NORMAL") if "NORMAL" in self._attributes else None
        if poses is not None:
            matrices = self._skin_matrices(poses)
            points = moved_each(points, matrices)
            if normals is not None:
                normals = np.einsum("ni,nij->nj", normals, normal_matrices(matrices))
        corner_normals = None if normals is None else PerCorner(normals, faces)
        part = Part(PerCorner(points, faces), corner_normals)
        self._dress(part, base, faces)
        return part

    @property
    def is_skinned(self) -> bool:
        return "JOINTS_0" in self._attributes

    def _dress(self, part: Part, base: BaseColor, faces: Array) -> None:
        material, uv_name = base.material, f"TEXCOORD_{base.uv_set}"
        part.materials = [material]
        colors = unit_colors(self._morphed("COLOR_0")) if "COLOR_0" in self._attributes else None
        if base.with_vertex_alpha and colors is not None and (colors[:, 3:] < 1).any():
            part.alphas, material = (
                PerCorner(colors[:, 3:], faces),
                replace(material, texture=base.with_vertex_alpha()),
            )
        if colors is not None and not base.is_emitted:
            part.colors = PerCorner(colors[:, :3] * np.array(material.color, np.float32), faces)
        elif base.has_factor:
            part.colors = uniform(material.color, len(faces))
        if uv_name in self._attributes:
            part.uvs = PerCorner(material.placed(self._morphed(uv_name)), faces)
            part.texture = material.texture
        elif material.texture != NO_TEXTURE:
            # All UVs are then zero, which is all that a cutout without an image needs.
            part.uvs = uniform(material.placed(np.zeros(2)), len(faces))
            part.texture = material.texture
            if base.has_image:
                warn(f"{self._entry.path}: {self._entry.place} lacks the {uv_name} of its texture.")

    def _faces(self) -> Array:
        if kind_of(self._entry) == "points":  # Each is a triangle without area.
            self._accessors.spend(self._entry, 24 * self._count)
            faces = self._indices()[:, None].repeat(3, axis=1)
        elif self._packed:
            faces = np.asarray(getattr(self._unpacked, "faces", ()), np.int64).reshape(-1, 3)
            self._accessors.spend(self._packed, faces.nbytes)
        else:
            indices, mode = self._indices(), self._entry.get("mode", int, _TRIANGLES)
            if mode == _TRIANGLES:
                if len(indices) % 3:
                    raise self._entry.fault(f"has {len(indices):,} corners, not three a triangle")
                faces = indices.reshape(-1, 3)
            else:
                self._accessors.spend(self._entry, 40 * len(indices))
                faces = indices[(strip_corners if mode == _STRIP else fan_corners)(len(indices))]
        check_indices(self._entry.path, faces, self._count)
        return faces

    def _indices(self) -> Array:
        if "indices" not in self._entry:
            self._accessors.spend(self._entry, 8 * self._count)
            return np.arange(self._count)
        indices = self._accessors.read(self._entry, "indices", (1,))[:, 0]
        if indices.dtype.kind == "f":
            raise self._entry.fault("has indices that are not whole numbers")
        self._accessors.spend(self._entry, indices.nbytes)
        return indices

    def _stored(self, name: str) -> Array:
        widths = _WIDTHS.get(name.partition("_")[0], (4,))
        accessor = self._document.named_by(self._attributes, name, "accessors")
        if name in self._packed.child("attributes"):
            number = self._packed.child("attributes").get(name, int)
            found = self._unpacked.get_attribute_by_unique_id(number)
            if found is None or np.shape(found["data"])[1:] not in [(w,) for w in widths]:
                raise self._packed.fault(f"lacks its {name}")
            return normalized(accessor, found["data"])
        if name == "POSITION" and not ("bufferView" in accessor or "sparse" in accessor):
            raise accessor.fault("has no data for the positions that it declares")
        return self._accessors.read(self._attributes, name, widths)

    def _morphed(self, name: str) -> Array:
        values = self._for_each_vertex(name, self._stored(name))
        for weight, target in self._targets:
            if weight and name in target:
                offsets = self._accessors.read(target, name, _WIDTHS[name.partition("_")[0]])
                values = values[:, :3] + weight * self._for_each_vertex(name, offsets)[:, :3]
        return values

    def _for_each_vertex(self, name: str, values: Array) -> Array:
        if len(values) < self._count:
            raise self._entry.fault(f"has {self._count:,} positions, and {len(values):,} of {name}")
        self._accessors.spend(self._entry, 4 * values.size)
        return values[: self._count]

    def _skin_matrices(self, poses: Array) -> Array:
        sets = list(takewhile(lambda number: f"JOINTS_{number}" in self._attributes, count()))
        joints, weights = (
            np.hstack([self._for_each_vertex(kind, self._stored(f"{kind}_{n}")) for n in sets])
            for kind in ("JOINTS", "WEIGHTS")
        )
        vertices, slots = np.nonzero(weights)
        used = joints[vertices, slots].astype(np.int64)
        check_indices(self._entry.path, used, len(poses), "joint")
        return blended(self._count, vertices, used, weights[vertices, slots].astype(float), poses)

    def _from_draco(self) -> Any:
        require("DracoPy", self._entry.path, "Draco compression")
        draco = import_module("DracoPy")
        data = self._accessors.view(self._packed).tobytes()
        try:
            return draco.decode(data)
        except Exception as error:  # DracoPy raises several types, none of them documented.
            raise self._packed.fault("has damaged compressed data") from error
