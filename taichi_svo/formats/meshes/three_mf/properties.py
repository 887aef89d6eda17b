"""Give triangles their colours and textures. Layers of those are blended in linear light."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.colors import color_bytes, linear_to_srgb, srgb_to_linear, unit_colors
from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.mesh import Image, PerCorner, Texture
from taichi_svo.formats.meshes.checks import check_indices
from taichi_svo.formats.meshes.materials import Material, TextureSet
from taichi_svo.formats.meshes.scene import Part
from taichi_svo.formats.meshes.three_mf.model import Attributes, Resource, ids_of
from taichi_svo.formats.numbers import parse_numbers

if TYPE_CHECKING:
    import PIL.Image

_MOST_BAKED = 16  # images for one group, each over other colours


class _Layer(NamedTuple):
    values: PerCorner  # sRGB and alpha, or for a texture UVs
    texture: Texture | None
    multiplies: bool = False


class Properties:
    """The groups of properties of one part of a package."""

    def __init__(
        self,
        path: Path,
        resources: Mapping[int, Resource],
        textures: TextureSet,
        texture_of: Callable[[Attributes], Texture],
    ) -> None:
        self._path, self._resources, self._textures, self._texture_of = (
            path,
            resources,
            textures,
            texture_of,
        )

    def parts(self, positions: PerCorner, number: int, indices: Array) -> Iterator[Part]:
        """Yield triangles whose corners have these (n, 3) indices into one group."""
        group, part = self._resources.get(number), Part(positions)
        if group and group.kind == "multiproperties":
            if layers := self._layers(group, indices):
                yield from self._blended(positions, layers)
                return
        elif (layer := self._layer(number, indices)) and layer.texture:
            part.uvs, part.texture = layer.values, self._textures.number(layer.texture)
            part.materials = [Material(texture=part.texture)]
        elif group and layer:
            part.colors = PerCorner(np.ascontiguousarray(layer.values.table[:, :3]), indices)
            if group.kind == "basematerials":
                used, part.material_numbers = np.unique(indices[:, 0], return_inverse=True)
                part.materials = [
                    Material(part.colors.table[n].tolist(), name=group.members[n].get("name", ""))
                    for n in used
                ]
        yield part

    def _layers(self, group: Resource, indices: Array) -> list[_Layer]:
        check_indices(self._path, indices, len(group.members), "property")
        numbers = ids_of(self._path, group.attributes, "pids")
        picks = np.array(
            [
                [*ids_of(self._path, m, "pindices"), *[0] * len(numbers)][: len(numbers)]
                for m in group.members
            ]
        )
        methods = dict(enumerate(group.attributes.get("blendmethods", "").split(), 1))
        found = (self._layer(number, picks[indices, n]) for n, number in enumerate(numbers))
        return [
            layer._replace(multiplies=methods.get(n) == "multiply")
            for n, layer in enumerate(found)
            if layer and (not layer.texture or layer.texture.image)
        ]

    def _layer(self, number: int, indices: Array) -> _Layer | None:
        group, texture = self._resources.get(number, Resource("", {})), None
        if group.kind == "texture2dgroup":
            table = np.reshape(
                [
                    parse_numbers(self._path, f"{m.get('u')} {m.get('v')} 0")[:2]
                    for m in group.members
                ],
                (-1, 2),
            )
            texture = self._texture_of(self._named(group, "texid").attributes)
        elif group.kind == "compositematerials":
            bases, chosen = (
                self._colors(self._named(group, "matid")),
                np.array(ids_of(self._path, group.attributes, "matindices")),
            )
            check_indices(self._path, chosen, len(bases), "material")
            shares = np.reshape(
                [
                    np.append(parse_numbers(self._path, m.get("values", "")), 0 * chosen)[
                        : len(chosen)
                    ]
                    for m in group.members
                ],
                (-1, len(chosen)),
            )
            shares = np.nan_to_num(shares).clip(1e-9, 1)
            table = unit_colors(shares / shares.sum(axis=1, keepdims=True) @ bases[chosen])
        elif group.kind in ("basematerials", "colorgroup"):
            table = self._colors(group)
        else:
            warn(f"{self._path}: the properties {number} are missing; their faces stay white.")
            return None
        check_indices(self._path, indices, len(table), "property")
        return _Layer(PerCorner(table, indices), texture)

    def _named(self, group: Resource, key: str) -> Resource:
        if (number := ids_of(self._path, group.attributes, key)[0]) not in self._resources:
            raise InputError(f"{self._path}: the resource {number} is missing. Export it again.")
        return self._resources[number]

    def _colors(self, group: Resource) -> Array:
        texts = (member.get("color") or member.get("displaycolor", "") for member in group.members)
        return unit_colors(np.array(list(map(self._color, texts)), np.uint8).reshape(-1, 4))

    def _color(self, text: str) -> list[int]:
        if not re.fullmatch(r"#[0-9a-fA-F]{6}([0-9a-fA-F]{2})?", text.strip()):
            warn(f"{self._path}: {text[:20]!r} is no colour such as #FF8000; its faces stay white.")
            return [255] * 4
        return [*bytes.fromhex(text.strip()[1:]), 255][:4]

    def _blended(self, positions: PerCorner, layers: list[_Layer]) -> Iterator[Part]:
        """Colours are blended at the corners. With textures, an image is baked for each colour."""
        textured, count = [layer for layer in layers if layer.texture], len(positions.expanded())
        if not textured:
            colors = _stacked([layer.values.expanded() for layer in layers], layers)
            yield Part(
                positions,
                colors=PerCorner(colors.reshape(-1, 3), np.arange(3 * count).reshape(-1, 3)),
            )
            return
        top, plain = (
            textured[-1],
            [layer.values.expanded().mean(axis=1) for layer in layers if not layer.texture],
        )
        if any(
            not np.array_equal(layer.values.expanded(), top.values.expanded()) for layer in textured
        ):
            warn(f"{self._path}: layered textures have different UVs, and all take the top one's.")
        rows = np.hstack([np.zeros((count, 4)), *plain])
        kinds, kind_of = np.unique(rows, axis=0, return_inverse=True)
        if len(kinds) > _MOST_BAKED:
            warn(f"{self._path}: a texture lies over {len(kinds):,} colours, whose mean is used.")
            kinds, kind_of = rows.mean(axis=0, keepdims=True), 0 * kind_of
        assert top.texture is not None
        for number, colors in enumerate(kinds):
            image, chosen = (
                self._baked(layers, colors.reshape(-1, 4)[1:]),
                kind_of.ravel() == number,
            )
            texture = self._textures.number(Texture(image, top.texture.wraps))
            yield Part(
                positions[chosen],
                uvs=top.values[chosen],
                texture=texture,
                materials=[Material(texture=texture)],
            )

    def _baked(self, layers: Sequence[_Layer], colors: Array) -> Image | None:
        from PIL.Image import Resampling, fromarray

        images = [layer.texture and layer.texture.image for layer in layers]
        width, height = max((image.width, image.height) for image in images if image)

        def bake() -> "PIL.Image.Image":
            plain, baked = iter(colors), np.empty((height, width, 3), np.uint8)
            pictures = (image and fromarray(np.vstack(list(image.strips()))) for image in images)
            texels = [
                np.asarray(p.resize((width, height), Resampling.NEAREST)) if p else next(plain)
                for p in pictures
            ]
            for rows in spans(height, 64):
                baked[rows] = color_bytes(
                    _stacked([unit_colors(v[rows]) if v.ndim > 1 else v for v in texels], layers)
                )
            return fromarray(baked)

        key = colors.tobytes(), *images, *(layer.multiplies for layer in layers)
        return self._textures.image(key, "of layers", bake)


def _stacked(colors: Sequence[Array], layers: Sequence[_Layer]) -> Array:
    """Blend (..., 4) colours from the bottom up. The first layer is opaque."""
    light = srgb_to_linear(colors[0][..., :3])
    for color, layer in zip(colors[1:], layers[1:], strict=True):
        own, alpha = srgb_to_linear(color[..., :3]), color[..., 3:]
        light = light * own if layer.multiplies else own * alpha + light * (1 - alpha)
    return linear_to_srgb(light).astype(np.float32)
