"""The validated options of a build, and the job that they mean for a given input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from taichi_svo.chunks import Layout, VoxelSource
from taichi_svo.errors import OptionError
from taichi_svo.formats.meshes.tri import cube_and_offset
from taichi_svo.mesh import Mesh
from taichi_svo.options import COLOR_MODES, WHITE, PathLike, check_choice, finite_numbers
from taichi_svo.pipeline.views import Restyled, at_depth
from taichi_svo.voxelize.job import Job
from taichi_svo.voxelize.lattice import Lattice
from taichi_svo.voxelize.placement import Placement


@dataclass
class Request:
    placement: Placement
    payload: bool | None = None  # None leaves it to the input
    color: str | None = None
    fixed_color: Sequence[float] | None = None
    levels: bool = False
    texture: PathLike | None = None
    solid: bool = False
    triangle_ids: bool = False

    def __post_init__(self) -> None:
        colored = any(value is not None for value in (self.color, self.fixed_color, self.texture))
        if colored and self.payload is False:
            raise OptionError("A geometry-only tree has no colours. Leave out one of the options.")
        if self.payload is None and (colored or self.levels):
            self.payload = True
        self._mode = self.color or ("model" if self.fixed_color is None else "fixed")
        check_choice("colour mode", self._mode, COLOR_MODES)
        fixed = WHITE if self.fixed_color is None else self.fixed_color
        self._fixed = finite_numbers("The fixed colour", fixed, 3)
        if not 0 <= min(self._fixed) <= max(self._fixed) <= 1:
            raise OptionError(f"The fixed colour must be R,G,B from 0 to 1, not {self._fixed}.")
        if self.fixed_color is not None and self._mode != "fixed":
            raise OptionError(f"A fixed colour needs the colour mode fixed, not {self._mode}.")
        if self.texture is not None and self._mode != "model":
            raise OptionError(f"A texture needs the colour mode model, not {self._mode}.")

    def job_for(self, mesh: Mesh) -> tuple[Job, Lattice]:
        natural, offset = cube_and_offset(mesh)
        depth, cube = self.placement.grid(natural)
        payload = mesh.has_colors if self.payload is None else self.payload
        textures = mesh.textures if payload and self._mode == "model" else ()
        layout = Layout(depth, cube, payload, self.levels)
        job = Job(layout, self._mode, self._fixed, textures, self.solid, self.triangle_ids)
        origin = np.array(cube.origin) - offset
        low, high = mesh.bounds()
        sticks_out = (low < origin).any() or (high > origin + cube.side).any()
        return job, Lattice(job, origin, self.placement.box is not None and bool(sticks_out))

    def view_of(self, source: VoxelSource) -> VoxelSource:
        """Voxels as this request wants them. They can be coarsened, but not placed anew."""
        placement, depth = self.placement, source.layout.depth
        for name, given in {
            "--solid": self.solid,
            "--texture": self.texture is not None,
            "--bounds": placement.box is not None,
            "--voxel-size": placement.voxel_size is not None,
            "triangle_ids": self.triangle_ids,
        }.items():
            if given:
                raise OptionError(f"{name} applies to meshes, and the input is voxels already.")
        if (placement.depth or depth) > depth:
            raise OptionError(f"The input's grid is {1 << depth} wide and cannot be made finer.")
        source = at_depth(source, placement.depth or depth, self.payload is not False)
        payload = source.layout.payload if self.payload is None else self.payload
        levels = self.levels or (source.layout.levels and self.payload is not False)
        layout = replace(source.layout, payload=payload, levels=levels)
        return Restyled(source, layout, self._mode, self._fixed)
