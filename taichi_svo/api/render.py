"""`render` and `view`."""

import io
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from taichi_svo.api.build import LoadOptions, load
from taichi_svo.api.distance import DistanceField, load_distance_field
from taichi_svo.api.sparse_distance import SparseDistanceField
from taichi_svo.api.tree import Tree
from taichi_svo.core.arguments import (
    PathLike,
    as_path,
)
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.declare import takes_options
from taichi_svo.core.errors import OptionError
from taichi_svo.core.stream import Band, Layout
from taichi_svo.distance.smooth import check_offset
from taichi_svo.formats.distances import holds_distances
from taichi_svo.formats.sparse_distances import holds_sparse_distances
from taichi_svo.formats.voxels.arrays import DenseVoxels
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.inputs import existing_file
from taichi_svo.query.open_tree import OpenTree
from taichi_svo.rendering.camera import Camera, Shot
from taichi_svo.rendering.options import RenderOptions, ViewOptions
from taichi_svo.storage.publish import publishing
from taichi_svo.storage.spooled_tree import SpooledTree

if TYPE_CHECKING:
    from taichi_svo.rendering.film import Film
    from taichi_svo.rendering.staging import Stage
    from taichi_svo.runtime.device import Device


Drawable: TypeAlias = Tree | DistanceField | SparseDistanceField | PathLike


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
        """The file's bytes. A notebook looks for this name."""
        from PIL import Image

        file = io.BytesIO()
        Image.fromarray(self.pixels).save(file, "PNG")
        return file.getvalue()


@takes_options(RenderOptions)
def render(source: Drawable, options: RenderOptions) -> Picture:
    """Draw a tree or a distance field, without a display.

    Args:
        source: a tree, a field, or the file of one.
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
        source: a tree, a field, or the file of one.
        {options}
    """
    subject = _Subject(source, options)
    from taichi_svo.rendering import viewer

    viewer.require_display()
    with subject.device() as device:
        stage, film = subject.stage(device)
        viewer.show(stage, film, subject.camera, options.shadows, "taichi-svo")


class _Subject:
    """What is to be drawn, and how. A field is a tree whose distances are known."""

    def __init__(self, source: Drawable, options: ViewOptions) -> None:
        if not isinstance(source, Tree | DistanceField | SparseDistanceField):
            file = existing_file(source)
            if holds_distances(file) or holds_sparse_distances(file):
                source = load_distance_field(
                    file, arch=options.arch, memory_limit=options.memory_limit
                )
            else:
                source = load(file, **options.only(LoadOptions).given)
        assert isinstance(source, Tree | DistanceField | SparseDistanceField)
        self._source, self._options, self.camera = source, options, options.camera or Camera()
        is_plain = isinstance(source, Tree) and not options.offset
        self.method = options.method or ("tree" if is_plain else "frustum")
        owner = source._open if isinstance(source, Tree) else None
        self.arch = owner.arch if owner else cast(Any, source)._arch
        self._budget: Budget = owner.budget if owner else cast(Any, source)._budget
        if isinstance(source, SparseDistanceField):
            if self.method == "tree" or options.level is not None:
                raise OptionError("A sparse field is drawn whole, by the method sphere or frustum.")
            if options.offset:
                check_offset(source._source.layout, options.offset)

    def device(self) -> AbstractContextManager["Device"]:
        from taichi_svo.distance import kernels
        from taichi_svo.query.index import KERNEL_MODULES

        modules = KERNEL_MODULES if self.method == "tree" else [*KERNEL_MODULES, kernels.__name__]
        return device_for(self.arch, modules, needs_taichi=True)

    def stage(self, device: "Device") -> tuple["Stage", "Film"]:
        from taichi_svo.rendering import film, staging

        (width, height), source = self._options.pixels, self._source
        self._budget.require(
            f"A picture of {width}x{height}", width * height * film.BYTES_PER_PIXEL
        )
        offset, frustums = float(self._options.offset), self.method == "frustum"
        if isinstance(source, SparseDistanceField):
            band = Band(source.band, source.signed)
            stage = staging.stage_sparse_field(
                device, source._blocks, band, self._budget, offset, frustums
            )
            return stage, film.Film(device, (width, height))
        tree = source._open if isinstance(source, Tree) else _tree_of(source)
        depth = tree.depth_at(self._options.level)
        if self.method == "tree":
            stage = staging.stage_tree(device, tree.index_on(device), tree.budget, depth)
        else:
            known = source.distances if isinstance(source, DistanceField) else None
            stage = staging.stage_field(
                device, tree.source, tree.budget, depth, offset, frustums, known
            )
        return stage, film.Film(device, (width, height))


def _tree_of(dense: DistanceField) -> OpenTree:
    voxels = DenseVoxels.of("The field", dense.distances <= 0, dense._budget)
    voxels.layout = Layout(dense._grid)
    return OpenTree(SpooledTree.of(voxels, dense._budget), dense._budget, dense._arch)
