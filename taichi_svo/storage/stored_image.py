"""Texture images in a spool, so that a large one is never in memory twice."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from taichi_svo.core.arrays import Array
from taichi_svo.core.mesh import Image, Texture
from taichi_svo.storage.spool import Spool, Stored


@dataclass(eq=False)
class StoredImage:
    """A `core.mesh.Image` whose strips are stored in a spool."""

    pieces: list[Stored]

    @classmethod
    def put(cls, spool: Spool, strips: Iterable[Array]) -> "StoredImage":
        return cls([Stored.put(spool, strip) for strip in strips])

    @property
    def width(self) -> int:
        return self.pieces[0].shape[1]

    @property
    def height(self) -> int:
        return sum(map(len, self.pieces))

    def strips(self) -> Iterator[Array]:
        return (piece.load() for piece in self.pieces)


def copied_into(spool: Spool, textures: Sequence[Texture]) -> list[Texture]:
    """Return the same textures, with each of their images stored once in this spool."""
    copies: dict[Image | None, Image | None] = {None: None}
    for image in (image for texture in textures for image in texture.images):
        if image is not None and image not in copies:
            copies[image] = StoredImage.put(spool, image.strips())
    return [
        Texture(
            copies[texture.image],
            texture.wraps,
            texture.cutout and replace(texture.cutout, image=copies[texture.cutout.image]),
        )
        for texture in textures
    ]
