"""A mesh made of parts that are placed any number of times. Only the parts are in memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import NO_TEXTURE, Bounds, Mesh, PerCorner, Triangles, unit_vectors
from taichi_svo.formats.meshes.checks import check_indices, no_faces
from taichi_svo.formats.meshes.graph import is_mirror, normal_matrices
from taichi_svo.formats.meshes.materials import Material, TextureSet, shows_image
from taichi_svo.formats.meshes.normals import vertex_normals

_MOST_TRIANGLES = 2_000_000_000
_VERTICES_AT_ONCE = 1 << 18


@dataclass(eq=False)
class Part:
    """Triangles of one texture, in coordinates of their own. Every `PerCorner` has indices."""

    positions: PerCorner
    normals: PerCorner | None = None  # of any length
    colors: PerCorner | None = None
    uvs: PerCorner | None = None
    alphas: PerCorner | None = None
    texture: int = NO_TEXTURE
    materials: Sequence[Material] = (Material(),)
    material_numbers: Array | None = None  # If there are several, this says each triangle's.

    def __len__(self) -> int:
        return len(self.faces_as_given)

    @property
    def faces_as_given(self) -> Array:
        assert self.positions.indices is not None
        return self.positions.indices

    @cached_property
    def compact(self) -> tuple[Array, Array]:
        """Return (vertices, faces), without the vertices that only other parts use."""
        table, faces = self.positions.table, self.faces_as_given
        if len(table) <= faces.size:
            is_used = np.zeros(len(table), bool)
            is_used[faces] = True
            if is_used.all():
                return table, faces
        used, renumbered = np.unique(faces, return_inverse=True)
        return table[used], renumbered.reshape(-1, 3)

    def check(self, name: object) -> None:
        tables = {"vertex": self.positions, "normal": self.normals, "colour": self.colors}
        for what, values in (tables | {"texture coordinate": self.uvs}).items():
            if values is not None and values.indices is not None:
                check_indices(name, values.indices, len(values.table), what)

    def dress(self, material: Material | None, textures: TextureSet) -> "Part":
        """Apply a material. As in OBJ, an image outranks vertex colours, which outrank its own."""
        self.materials = [material or Material()]
        if material is not None and self.uvs is not None:
            self.texture = material.texture
            self.uvs = PerCorner(material.placed(self.uvs.table), self.uvs.indices)
        if shows_image(textures.textures, np.array(self.texture)):
            self.colors = None
        elif material is not None and self.colors is None:
            self.colors = uniform(material.color, len(self))
        return self


def uniform(value: Sequence[float] | Array, triangles: int) -> PerCorner:
    """Return a `PerCorner` that gives one value to all corners of these triangles."""
    return PerCorner(np.array([value], np.float32), np.broadcast_to(np.int32(0), (triangles, 3)))


class Node(NamedTuple):
    """One use of an object. Each of its parts comes with one 4 x 4 matrix or with several."""

    name: str
    placed: Iterable[tuple[Part, Array]]


class SceneMesh(Mesh):
    def __init__(self, path: Path, nodes: Iterable[Node], textures: TextureSet) -> None:
        self.name, self.triangle_count = str(path), 0
        found: dict[Part, list[Array]] = {}
        names: list[str] = []
        owners: dict[Part, list[int]] = {}

        def placed() -> Iterator[tuple[Part, Array]]:
            for node in nodes:
                names.append(node.name)
                yield from node.placed

        for part, matrices in placed():
            self.triangle_count += len(part) * (matrices.size // 16)
            if self.triangle_count > _MOST_TRIANGLES:
                raise InputError(
                    f"{path}: its instances make over {_MOST_TRIANGLES:,} triangles. Export a part."
                )
            if len(part) and matrices.size:
                found.setdefault(part, []).append(matrices.reshape(-1, 4, 4))
                owners.setdefault(part, []).append(len(names) - 1)
        if not self.triangle_count:
            raise no_faces(path)
        self._placed = {p: m[0] if len(m) == 1 else np.concatenate(m) for p, m in found.items()}
        self._owners = {p: np.repeat(owners[p], list(map(len, found[p]))) for p in found}
        self.part_names = names
        self.files, self.textures = textures.files, textures.textures
        self.has_colors = any(part.colors or part.texture != NO_TEXTURE for part in self._placed)
        self.has_uvs = any(part.uvs for part in self._placed)
        self.has_alphas = any(part.alphas for part in self._placed)
        materials = {m.key: m.name for part in self._placed for m in part.materials}
        self.material_names = list(materials.values())
        self._material_numbers = {key: number for number, key in enumerate(materials)}
        self.box = Bounds(path)
        for part, matrices in self._placed.items():
            part.check(path)
            vertices = part.compact[0]
            for span in spans(len(matrices), max(1, _VERTICES_AT_ONCE // len(vertices))):
                self.box.add(_moved(vertices, matrices[span]))

    def smooth_normals(self, budget: Budget) -> None:
        if not any(part.normals for part in self._placed):
            for part in self._placed:
                vertices, faces = part.compact
                whole = [(faces, PerCorner(vertices, faces))]
                table = vertex_normals(whole, len(vertices), len(faces), budget)
                part.normals = PerCorner(table.read(slice(0, len(vertices))), faces)

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        waiting: list[Triangles] = []
        held = 0
        for piece in self._pieces(size, attributes):
            if held + len(piece) > size:
                yield joined_batches(waiting)
                waiting, held = [], 0
            waiting.append(piece)
            held += len(piece)
        yield joined_batches(waiting)

    def _pieces(self, size: int, attributes: bool) -> Iterator[Triangles]:
        """Yield pieces that each hold several instances of a small part, or some of a large one."""
        for part, all_matrices in self._placed.items():
            vertices, faces = part.compact
            with np.errstate(all="ignore"):
                mirrors = is_mirror(all_matrices)
            # A mirror turns faces over, so their corners are taken in reverse.
            for chosen, order in ((~mirrors, 1), (mirrors, -1)):
                matrices, owners = all_matrices[chosen], self._owners[part][chosen]
                for group in spans(len(matrices), max(1, size // len(faces))):
                    moved = _moved(vertices, matrices[group])
                    firsts = np.arange(0, len(moved), len(vertices))[:, None, None]
                    for span in spans(len(faces), size):
                        indices = (faces[span, ::order] + firsts).reshape(-1, 3)
                        piece = Triangles(PerCorner(moved, indices))
                        if attributes:
                            piece.parts = owners[group].repeat(span.stop - span.start)
                            self._add_attributes(piece, part, span, order, matrices[group])
                        yield piece

    def _add_attributes(
        self, piece: Triangles, part: Part, span: slice, order: int, matrices: Array
    ) -> None:
        def repeated(values: PerCorner | None, default: Sequence[float]) -> PerCorner:
            corners = (values or uniform(default, len(part)))[span].expanded()[:, ::order]
            return PerCorner.of(np.tile(corners.astype(np.float32), (len(matrices), 1, 1)))

        own = np.array([self._material_numbers[m.key] for m in part.materials], np.int32)
        picks = (
            np.broadcast_to(0, len(part))
            if part.material_numbers is None
            else part.material_numbers
        )
        piece.materials = np.tile(own[picks[span]], len(matrices))
        with np.errstate(all="ignore"):
            local = (part.normals or uniform((0, 0, 0), len(part)))[span].expanded()[:, ::order]
            turned = local.reshape(-1, 3) @ normal_matrices(matrices)
            piece.corner_normals = PerCorner(unit_vectors(turned.reshape(-1, 3)))
            if self.has_colors:
                piece.colors = repeated(part.colors, (1, 1, 1))
            if self.has_alphas:
                piece.alphas = repeated(part.alphas, (1,))
            if self.has_uvs:
                piece.uvs = repeated(part.uvs, (np.nan, np.nan))
                is_mapped = np.isfinite(piece.uvs.expanded()).all(axis=(1, 2))
                piece.texture_ids = np.where(is_mapped, part.texture, NO_TEXTURE)


def _moved(vertices: Array, matrices: Array) -> Array:
    """Return (k n, 3) float64: all vertices moved by the first matrix, then all by the next."""
    with np.errstate(all="ignore"):
        moved: Array = vertices @ matrices[:, :3, :3].transpose(0, 2, 1) + matrices[:, None, :3, 3]
    return moved.reshape(-1, 3)


def joined_batches(pieces: list[Triangles]) -> Triangles:
    if len(pieces) == 1:
        return pieces[0]
    joined = Triangles(pieces[0].positions)
    for name, first in vars(pieces[0]).items():
        columns = [getattr(piece, name) for piece in pieces]
        if isinstance(first, PerCorner):
            setattr(joined, name, PerCorner.of(np.concatenate([c.expanded() for c in columns])))
        elif first is not None:
            setattr(joined, name, np.concatenate(columns))
    return joined
