"""A mesh with a texture of the user's choice."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import InputError
from taichi_svo.core.mesh import NO_TEXTURE, Mesh, PerCorner, Texture, Triangles
from taichi_svo.formats.meshes.derived import DerivedMesh
from taichi_svo.formats.meshes.materials import BadImage, decoded
from taichi_svo.storage.spool import Spool


class Retextured(DerivedMesh):
    """A mesh in which every triangle that has UVs takes its colour from one image alone."""

    def __init__(self, mesh: Mesh, image: Path, budget: Budget) -> None:
        if not mesh.has_uvs:
            raise InputError(f"{mesh.name}: has no UVs to place {image} by. Export it with UVs.")
        super().__init__(mesh)
        self.has_colors, self.files, self.material_names = True, [*mesh.files, image], ()
        try:
            self.textures = [Texture(decoded(image, Spool(budget.times(1 / 4))))]
        except BadImage as error:
            raise InputError(f"{image}: {error}. Check the path and the file.") from error

    def batches(self, size: int, attributes: bool) -> Iterator[Triangles]:
        for batch in self._mesh.batches(size, attributes):
            if batch.uvs is not None:
                mapped = np.asarray(np.isfinite(batch.uvs.expanded()).all(axis=(1, 2)))
                batch.texture_ids = np.where(mapped, 0, NO_TEXTURE).astype(np.int32)
                if batch.colors is not None:
                    own = batch.colors.expanded()
                    batch.colors = PerCorner.of(np.where(mapped[:, None, None], np.float32(1), own))
            yield batch
