"""Everything that a process must know to voxelize partitions of a mesh."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from taichi_svo.core.channels import (
    DISTANCE,
    FRACTION,
    PAYLOAD,
    TRIANGLE_ID,
    Channel,
    checked_channels,
)
from taichi_svo.core.errors import OptionError, warn
from taichi_svo.core.grid import Grid
from taichi_svo.core.mesh import Mesh, Texture
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.placement import check_seal
from taichi_svo.core.stream import Band, Layout
from taichi_svo.kernels import forest
from taichi_svo.storage.spool import Spool, Stored
from taichi_svo.voxelize import triangle_records
from taichi_svo.voxelize.kernels import (
    attributes,
    binning,
    centres,
    cutouts,
    fractions,
    owners,
    paint,
    points,
    shading,
    shells,
    small,
    solid,
    surface,
    survey,
    textures,
)

# With fewer triangles, the short path saves too little to be worth compiling.
LEAST_FOR_SHORT_PATH = 1 << 18
WIDEST_BAND = 256
SIGHT = 3  # A face is buried unless it sees the centre of an empty voxel, within so many voxels.


@dataclass(frozen=True)
class BandRequest:
    width: float | None  # in voxels. Without one, it is what a smooth mesh needs.
    reach: float = 0  # That mesh lies at most this far from the triangles, in the world.

    def width_on(self, grid: Grid) -> float:
        # All corners of the cubes that the surface passes through are within two voxels of it.
        width = self.width or math.ceil(self.reach / grid.voxel_size - 1e-6) + 2.0
        if width > WIDEST_BAND:
            raise OptionError(
                f"A smooth mesh can lie at most {WIDEST_BAND - 2} voxels from the model, which is "
                f"{(WIDEST_BAND - 2) * grid.voxel_size:.3g} here. Use a smaller grid."
            )
        return width


@dataclass(frozen=True)
class VoxelizeSettings:
    layout: Layout
    options: TreeOptions
    textures: Sequence[Texture] = ()
    has_linear_colors: bool = False
    has_alphas: bool = False
    has_short_path: bool = True  # It speeds up small triangles, and changes no voxel.
    is_point_cloud: bool = False
    triangle_values: Mapping[Channel, Stored] = field(default_factory=dict)
    paints_outside: bool = False
    colors_mesh: bool = False  # A band's triangles keep their colours, for its smooth mesh.
    needs_centres: bool = False  # It matters which surface voxels have their centres inside.
    may_clip: bool = False  # The grid was not fitted to the mesh.

    @classmethod
    def for_mesh(
        cls,
        mesh: Mesh,
        grid: Grid,
        options: TreeOptions,
        spool: Spool,
        band: BandRequest | None = None,
        may_clip: bool = False,
    ) -> "VoxelizeSettings":
        """Choose the settings for a mesh. ``spool`` takes the values of the caller's channels."""
        payload = mesh.has_colors if options.wants_payload is None else options.wants_payload
        given = checked_channels(mesh.name, options.channels, mesh.triangle_count, "triangle")
        channels = (*PAYLOAD * bool(payload), *[TRIANGLE_ID] * bool(options.triangle_ids), *given)
        layout = Layout(grid, (*channels, *[FRACTION] * options.fractions), bool(options.levels))
        if band:
            grid.require_cubes("A distance field")
            width = band.width_on(grid)
            padded = grid.padded(math.ceil(width) + 1)
            layout = Layout(padded, (DISTANCE,), band=Band(width, options.is_solid))
        if mesh.is_point_cloud and options.is_solid:
            raise OptionError(f"{mesh.name}: a point cloud has no inside. Leave out --solid.")
        check_seal(layout.grid, options.seal)
        is_masked = any(texture.cutout for texture in mesh.textures)
        if is_masked and not (options.cutouts or options.is_solid):
            warn(
                f"{mesh.name}: a material is partly transparent, and is voxelized whole. "
                "Building with --cutouts drops those parts."
            )
        is_textured = (payload and options.color_mode == "model") or (is_masked and options.cutouts)
        # Triangle numbers and the caller's channels are the first triangle's by default.
        has_materials = len(mesh.material_names) > 1 and options.color_mode == "model"
        wants_outside = has_materials and mesh.has_colors and channels == PAYLOAD and not band
        paints_outside = options.paint == "outside" if options.paint else wants_outside
        # A build's other options, such as its callback, could not be sent to a cluster.
        own_options = options.only(TreeOptions, channels=None)
        return cls(
            layout,
            own_options,
            textures=mesh.textures if is_textured else (),
            has_linear_colors=mesh.has_linear_colors,
            has_alphas=mesh.has_alphas,
            has_short_path=mesh.triangle_count >= LEAST_FOR_SHORT_PATH,
            is_point_cloud=mesh.is_point_cloud,
            triangle_values={c: Stored.put(spool, values) for c, values in given.items()},
            paints_outside=paints_outside and bool(channels) and not (mesh.is_point_cloud or band),
            needs_centres=options.by_centres or bool(band and options.is_solid),
            colors_mesh=bool(band and payload),
            may_clip=may_clip or options.bounds is not None,
        )

    def for_walls(self) -> "VoxelizeSettings":
        """Return the settings of a pass that finds only the geometry."""
        options = replace(
            self.options, rule="conservative", fractions=False, solid=self.options.is_solid
        )
        return VoxelizeSettings(
            Layout(self.layout.grid), options, has_short_path=self.has_short_path
        )

    @property
    def needs_first_pass(self) -> bool:
        """Whether even a clean mesh needs its whole inside worked out beforehand."""
        return self.paints_outside or bool(self.layout.band and self.layout.band.is_signed)

    @property
    def margin(self) -> float:
        """A cell also needs the triangles that come within so many voxels of it."""
        if (band := self.layout.band) is None:
            return 0.5 * self.thickens
        # A face may be hidden by others near it, and a seal bounds the solid far from any.
        seal = (self.options.seal or 0) / self.layout.grid.voxel_size
        return band.width + (SIGHT + seal) * band.is_signed

    @property
    def thickens(self) -> bool:
        """By centres, the triangle that colours an outermost voxel may lie in its neighbour."""
        return self.options.by_centres and self.needs_owners

    @cached_property
    def has_cutouts(self) -> bool:
        return bool(self.options.cutouts) and any(texture.cutout for texture in self.textures)

    @property
    def needs_owners(self) -> bool:
        """Whether it matters which triangle sets a voxel."""
        return not self.layout.band and (bool(self.owned_channels) or self.has_cutouts)

    @property
    def owned_channels(self) -> tuple[Channel, ...]:
        """The channels that a voxel takes from its triangle."""
        return self.layout.channels[: -1 if self.options.fractions else None]

    @property
    def has_attributes(self) -> bool:
        return self.needs_owners or self.colors_mesh

    @property
    def binning_modules(self) -> list[str]:
        """The kernel modules of the first pass."""
        modules = [binning, attributes] if self.has_attributes else [binning]
        modules += [survey] if self.may_clip else []
        modules += [shells, forest] if self.options.is_solid and not self.options.floods else []
        modules += [textures] if self.layout.band and self.has_cutouts else []
        return [module.__name__ for module in modules]

    @property
    def kernel_modules(self) -> list[str]:
        """The kernel modules that turn binned cells into chunks."""
        if self.layout.band:
            return [binning.__name__]
        modules = [binning, surface]
        modules += [small] if self.has_short_path else []
        claiming = paint if self.paints_outside else cutouts if self.has_cutouts else owners
        modules += [claiming, shading] if self.needs_owners else []
        modules += [points] if self.is_point_cloud and self.layout.payload else []
        modules += [solid] if self.options.is_solid else []
        modules += [fractions] if self.options.fractions else []
        modules += [centres] if self.options.by_centres else []
        return [module.__name__ for module in modules]

    @property
    def record_width(self) -> int:
        if not self.has_attributes:
            return triangle_records.GEOMETRY_WIDTH
        width = triangle_records.TEXTURED_WIDTH if self.textures else triangle_records.PAYLOAD_WIDTH
        has_alphas = self.has_alphas and self.has_cutouts
        return (triangle_records.ALPHA_WIDTH if has_alphas else width) + self.paints_outside
