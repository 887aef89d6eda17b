"""Everything that a process must know to voxelize partitions of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from taichi_svo.core.channels import PAYLOAD, TRIANGLE_ID, Channel
from taichi_svo.core.errors import OptionError, warn
from taichi_svo.core.mesh import Mesh
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.stream import Layout
from taichi_svo.core.textures import Texture
from taichi_svo.voxelize import triangle_records
from taichi_svo.voxelize.kernels import (
    attributes,
    binning,
    centres,
    cutouts,
    owners,
    shading,
    solid,
    surface,
    survey,
)

# With fewer triangles, the short path saves less time than its kernels take to load.
LEAST_FOR_SHORT_PATH = 1 << 18


@dataclass(frozen=True)
class VoxelizeSettings:
    layout: Layout
    options: TreeOptions
    textures: Sequence[Texture] = ()
    has_linear_colors: bool = False
    has_short_path: bool = True  # for small triangles; it changes no voxel

    @classmethod
    def for_mesh(cls, mesh: Mesh, options: TreeOptions) -> "VoxelizeSettings":
        payload = mesh.has_colors if options.wants_payload is None else options.wants_payload
        channels: tuple[Channel, ...] = PAYLOAD if payload else ()
        channels += (TRIANGLE_ID,) if options.triangle_ids else ()
        low, high = (corner + mesh.offset for corner in mesh.bounds())
        layout = Layout(
            options.placement.grid((low, high), mesh.cube), channels, bool(options.levels)
        )
        if mesh.is_point_cloud and options.is_solid:
            raise OptionError(f"{mesh.name}: a point cloud has no inside. Leave out --solid.")
        is_masked = any(texture.cutout for texture in mesh.textures)
        if is_masked and not (options.cutouts or options.is_solid):
            warn(
                f"{mesh.name}: a material is partly transparent, and is voxelized whole. "
                "Building with --cutouts drops those parts."
            )
        is_textured = (payload and options.color_mode == "model") or (is_masked and options.cutouts)
        # A build's other options, such as its callback, could not be sent to a cluster.
        own_options = options.only(TreeOptions)
        return cls(
            layout,
            own_options,
            textures=mesh.textures if is_textured else (),
            has_linear_colors=mesh.has_linear_colors,
            has_short_path=mesh.triangle_count >= LEAST_FOR_SHORT_PATH,
        )

    @cached_property
    def has_cutouts(self) -> bool:
        return bool(self.options.cutouts) and any(texture.cutout for texture in self.textures)

    @property
    def needs_owners(self) -> bool:
        """Whether it matters which triangle sets a voxel."""
        return (bool(self.layout.channels) and not self.layout.band) or self.has_cutouts

    @property
    def binning_modules(self) -> list[str]:
        """The kernel modules of the first pass."""
        modules = [binning, attributes] if self.needs_owners else [binning]
        modules += [survey] if self.options.is_solid or self.options.bounds is not None else []
        return [module.__name__ for module in modules]

    @property
    def kernel_modules(self) -> list[str]:
        """Those that turn binned cells into chunks."""
        modules = (
            [binning] if self.layout.band and not self.options.is_solid else [binning, surface]
        )
        modules += [cutouts if self.has_cutouts else owners, shading] if self.needs_owners else []
        modules += [solid] if self.options.is_solid else []
        modules += [centres] if self.options.by_centres else []
        return [module.__name__ for module in modules]

    @property
    def record_width(self) -> int:
        if not self.needs_owners:
            return triangle_records.GEOMETRY_WIDTH
        return triangle_records.TEXTURED_WIDTH if self.textures else triangle_records.PAYLOAD_WIDTH
