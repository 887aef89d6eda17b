"""`render` and `view`."""

import io
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from taichi_svo.api.build import LoadOptions, build_with, load
from taichi_svo.api.distance import holds_field, load_distance_field
from taichi_svo.api.fields import DistanceField
from taichi_svo.api.tree import Tree
from taichi_svo.api.volume import Volume, contents_of
from taichi_svo.core.arguments import PathLike, as_path
from taichi_svo.core.arrays import Array
from taichi_svo.core.channels import LABEL
from taichi_svo.core.declare import takes_options
from taichi_svo.core.errors import OptionError
from taichi_svo.core.finish import Finish
from taichi_svo.core.job_options import BuildOptions
from taichi_svo.formats.table import has_z_up, holds_voxels
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.inputs import existing_file
from taichi_svo.query.open_volume import OpenVolume
from taichi_svo.rendering.camera import USUAL_UP, Camera, Shot
from taichi_svo.rendering.options import RenderOptions, ViewOptions
from taichi_svo.storage.publish import publishing

if TYPE_CHECKING:
    from taichi_svo.rendering.film import Film
    from taichi_svo.rendering.staging import Stage
    from taichi_svo.runtime.device import Device


Drawable: TypeAlias = Volume | PathLike


@dataclass(frozen=True)
class Picture:
    """What `render` returns. A notebook shows it as an image.

    Attributes:
        pixels: (height, width, 3) uint8, top row first.
        distances: (height, width) float32 from the eye through each pixel's centre, in world
            units; ``inf`` for the background.
        method, level, arch: what was used.
        rays_per_second: camera rays, with their shading. Set-up is left out, and so is the first
            sample when there are more, since it may compile kernels.
        lookups_per_pixel: field look-ups for a camera ray, on all levels; None for ``tree``.
        pixel_level_lookups: the part of those made for single pixels.
    """

    pixels: Array = field(repr=False)
    distances: Array = field(repr=False)
    method: str
    level: int
    arch: str
    rays_per_second: float
    lookups_per_pixel: float | None
    pixel_level_lookups: float | None

    def _repr_png_(self) -> bytes:
        """Return the picture as PNG bytes. A notebook looks for a method of this name."""
        from PIL import Image

        file = io.BytesIO()
        Image.fromarray(self.pixels).save(file, "PNG")
        return file.getvalue()


@takes_options(RenderOptions)
def render(source: Drawable, options: RenderOptions) -> Picture:
    """Draw a tree or a distance field, without a display.

    Args:
        source: a tree, a field, the file of one, or that of a mesh, which is voxelized first.
        {options}

    >>> taichi_svo.render(taichi_svo.from_dense(np.ones((4, 4, 4))), size=(64, 48)).pixels.shape
    (48, 64, 3)
    """
    paths = [] if options.output is None else [as_path("The output", options.output)]
    if any(path.suffix.lower() != ".png" for path in paths):
        raise OptionError(f"{options.output}: the picture must be a .png.")
    subject, samples = _Subject(source, options), options.samples
    with publishing(paths) as outputs, subject.device() as device:
        stage, film = subject.stage(device)
        scene = stage.scene
        shot = Shot(subject.camera, scene.grid, stage.outline, options.pixels)
        stage.focus(shot, options.pixels)
        started = time.perf_counter()
        scene.expose(film, shot.view(0), options.shadows)
        distances = film.hit_distances() * scene.grid.voxel_size
        if samples > 1:
            started = time.perf_counter()
        for sample in range(1, samples):
            scene.expose(film, shot.view(sample), options.shadows)
        device.wait()
        speed = film.pixel_count * max(1, samples - 1) / (time.perf_counter() - started)
        counts = (getattr(scene, name, None) for name in ("lookups", "pixel_lookups"))
        lookups, pixel_level = (n and n / (film.pixel_count * samples) for n in counts)
        picture = Picture(
            pixels=film.pixels(),
            distances=distances,
            method=subject.method,
            level=scene.grid.depth,
            arch=device.arch,
            rays_per_second=speed,
            lookups_per_pixel=lookups,
            pixel_level_lookups=pixel_level,
        )
        for staged in outputs:
            staged.create().write(picture._repr_png_())
    return picture


@takes_options(ViewOptions)
def view(source: Drawable, options: ViewOptions) -> None:
    """Open a window, and return when it is closed.

    Drag or use the arrow keys to orbit, scroll or press W and S to zoom, R to reset, Q to quit.

    Args:
        source: a tree, a field, the file of one, or that of a mesh, which is voxelized first.
        {options}
    """
    subject = _Subject(source, options)
    from taichi_svo.rendering import viewer

    viewer.require_display()
    with subject.device(needs_taichi=True) as device:
        stage, film = subject.stage(device)
        viewer.show(stage, film, subject.camera, options.shadows, "taichi-svo")


def _volume_of(source: Drawable, options: ViewOptions) -> Volume:
    if not isinstance(source, Volume) and not holds_voxels(file := existing_file(source)):
        return build_with(file, options.only(BuildOptions, output=None, solid=bool(options.cut)))
    options.refuse_those_for_meshes()
    if isinstance(source, Volume):
        return source
    if holds_field(file):
        return load_distance_field(file, arch=options.arch, memory_limit=options.memory_limit)
    return load(file, **options.only(LoadOptions).given)


def _dressed(volume: OpenVolume, options: ViewOptions) -> OpenVolume:
    from taichi_svo.pipeline.combining import Combiner
    from taichi_svo.rendering.dressing import colored_by_label, cut_open

    source, budget = volume.source, volume.budget
    if source.layout.band:
        raise OptionError("A sparse field cannot be cut. Cut a solid of voxels.")
    if options.cut_plane:
        source = cut_open(
            Combiner(source.layout.grid, budget, volume.arch), source, *options.cut_plane
        )
    return OpenVolume(
        colored_by_label(source) if LABEL in source.layout.channels else source, budget, volume.arch
    )


class _Subject:
    """What is to be drawn, and how. A dense field is a tree whose distances are known."""

    def __init__(self, source: Drawable, options: ViewOptions) -> None:
        volume = _volume_of(source, options)
        self._open, self._options = contents_of(volume), options
        self._known = (
            volume.distances if isinstance(volume, DistanceField) and not volume.exact else None
        )
        is_plain, layout = isinstance(volume, Tree) and not options.offset, self._open.layout
        self.method = options.method or ("tree" if is_plain else "frustum")
        self.camera = options.camera or Camera()
        if self.camera.up is USUAL_UP and not isinstance(source, Volume) and has_z_up(Path(source)):
            self.camera = replace(self.camera, up="z")
        if self.method != "tree":
            layout.grid.require_cubes(f"The method {self.method}")
        if options.cut_plane or LABEL in layout.channels:
            self._open, self._known = _dressed(self._open, options), None
        if layout.band and (self.method == "tree" or options.level is not None):
            raise OptionError("A sparse field is drawn whole, by the method sphere or frustum.")
        if layout.band and options.offset:
            from taichi_svo.meshing.writer import check_finish

            check_finish(layout, Finish(offset=options.offset))

    def device(self, needs_taichi: bool = False) -> AbstractContextManager["Device"]:
        from taichi_svo.distance import kernels
        from taichi_svo.query.index import KERNEL_MODULES
        from taichi_svo.rendering.kernels import draw_field, draw_tree, lighting

        own = [lighting, draw_tree] if self.method == "tree" else [lighting, draw_field, kernels]
        modules = [module.__name__ for module in own] + KERNEL_MODULES * (self.method == "tree")
        return device_for(self._open.arch, modules, needs_taichi)

    def stage(self, device: "Device") -> tuple["Stage", "Film"]:
        from taichi_svo.rendering import film, staging

        (width, height), tree, budget = self._options.pixels, self._open, self._open.budget
        budget.require(f"A picture of {width}x{height}", width * height * film.BYTES_PER_PIXEL)
        depth = tree.depth_at(self._options.level)
        tracing = float(self._options.offset), self.method == "frustum"
        if band := tree.layout.band:
            stage = staging.stage_sparse_field(device, tree.band_leaves, band, budget, *tracing)
        elif self.method == "tree":
            stage = staging.stage_tree(device, tree.index_on(device), budget, depth)
        else:
            stage = staging.stage_field(device, tree.source, budget, depth, *tracing, self._known)
        return stage, film.Film(device, (width, height))
