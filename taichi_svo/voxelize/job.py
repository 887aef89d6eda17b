"""Everything that a process must know to voxelize partitions of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

from taichi_svo import rows
from taichi_svo.arrays import Array
from taichi_svo.chunks import Layout
from taichi_svo.options import WHITE

PARTITION_HEIGHT = 9


@dataclass(frozen=True)
class Job:
    layout: Layout
    color_mode: str = "model"
    fixed_color: tuple[float, ...] = WHITE
    textures: Sequence[Array] = ()
    solid: bool = False
    triangle_ids: bool = False

    @property
    def needs_owners(self) -> bool:
        """Whether it matters which triangle sets a voxel."""
        return self.layout.payload or self.triangle_ids

    @property
    def kernel_modules(self) -> list[str]:
        return ["voxelize", *["owners", "shade"] * self.needs_owners, *["solid"] * self.solid]

    @property
    def row_width(self) -> int:
        if not self.needs_owners:
            return rows.GEOMETRY_WIDTH
        return rows.TEXTURED_WIDTH if self.textures else rows.PAYLOAD_WIDTH

    @property
    def partition_height(self) -> int:
        return min(self.layout.depth, PARTITION_HEIGHT)
