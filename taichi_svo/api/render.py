"""`render` and `view`."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from taichi_svo.api.build import load
from taichi_svo.api.distance import DistanceField, load_distance_field
from taichi_svo.api.tree import Tree
from taichi_svo.arrays import Array
from taichi_svo.errors import OptionError
from taichi_svo.formats.distances import holds_distances
from taichi_svo.formats.voxels.arrays import DenseVoxels
from taichi_svo.options import DEFAULT_MEMORY_LIMIT, PathLike, as_path, check_choice, finite_numbers
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.inputs import existing_file
from taichi_svo.pipeline.kept import KeptTree
from taichi_svo.rendering.camera import Camera, Shot
from taichi_svo.storage.publish import publishing

if TYPE_CHECKING:
    from taichi_svo.backend.device import Device
    from taichi_svo.rendering.film import Film
    from taichi_svo.rendering.staging import Stage

_METHODS = ("tree", "sphere", "frustum")


@dataclass(frozen=True)
class Picture:
    """What `render` returns.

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

    pixels: Array
    distances: Array
    method: str
    level: int
    arch: str
    rays_per_second: float
    lookups_per_pixel: float | None
    pixel_level_lookups: float | None


def render(
    source: Tree | DistanceField | PathLike,
    output: PathLike | None = None,
    *,
    method: str | None = None,
    size: tuple[int, int] = (1280, 720),
    camera: Camera | None = None,
    level: int | None = None,
    offset: float = 0.0,
    samples: int = 6,
    shadows: bool = True,
    arch: str = "auto",
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Picture:
    """Draw a tree or a distance field, without a display.

    Args:
        source: a tree, a field, or the file of one.
        output: a .png to write.
        method: ``tree`` casts rays through the tree; ``sphere`` and ``frustum`` trace its distance
            field. The default is ``tree``, or ``frustum`` for a field or with an offset.
        size: (width, height).
        level: the level of detail. A coarser one is used, with a warning, if it does not fit.
        offset: grow the model by this world length, or shrink it if negative.
        samples: rays for each pixel.
        arch, memory_limit: for a source that is a file, as for `load`.

    >>> taichi_svo.render(taichi_svo.from_dense(np.ones((4, 4, 4))), size=(64, 48)).pixels.shape
    (48, 64, 3)
    """
    if not (isinstance(samples, int) and samples >= 1):
        raise OptionError(f"The number of samples must be 1 or more, not {samples!r}.")
    paths = [] if output is None else [as_path("The output", output)]
    if any(path.suffix.lower() != ".png" for path in paths):
        raise OptionError(f"{output}: the picture must be a .png.")
    subject = _Subject(source, method, level, offset, size, camera, arch, memory_limit)
    with publishing(paths) as outputs, device_for(subject.arch) as device:
        stage, film = subject.stage(device)
        scene = stage.scene
        shot = Shot(subject.camera, scene.layout, stage.outline, subject.size)
        started = time.perf_counter()
        scene.expose(film, shot.view(0), shadows)
        distances = film.hit_distances() * scene.layout.voxel_size
        if samples > 1:
            started = time.perf_counter()
        for sample in range(1, samples):
            scene.expose(film, shot.view(sample), shadows)
        device.wait()
        speed = film.pixel_count * max(1, samples - 1) / (time.perf_counter() - started)
        counts = (getattr(scene, name, None) for name in ("lookups", "pixel_lookups"))
        lookups, pixel_level = (n and n / (film.pixel_count * samples) for n in counts)
        used = subject.method, scene.layout.depth, device.arch
        picture = Picture(film.pixels(), distances, *used, speed, lookups, pixel_level)
        for staged in outputs:
            from PIL import Image

            Image.fromarray(picture.pixels).save(staged.create(), "PNG")
    return picture


def view(
    source: Tree | DistanceField | PathLike,
    *,
    method: str | None = None,
    size: tuple[int, int] = (960, 600),
    camera: Camera | None = None,
    level: int | None = None,
    offset: float = 0.0,
    shadows: bool = True,
    arch: str = "auto",
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> None:
    """Open a window, and return when it is closed. The arguments are those of `render`.

    Drag or use the arrow keys to orbit, scroll or press W and S to zoom, R to reset, Q to quit.
    """
    subject = _Subject(source, method, level, offset, size, camera, arch, memory_limit)
    from taichi_svo.rendering import viewer

    viewer.require_display()
    with device_for(subject.arch) as device:
        viewer.show(*subject.stage(device), subject.camera, shadows, "taichi-svo")


class _Subject:
    """What is to be drawn, and how. A field is a tree whose distances are known."""

    def __init__(
        self,
        source: Tree | DistanceField | PathLike,
        method: str | None,
        level: int | None,
        offset: float,
        size: tuple[int, int],
        camera: Camera | None,
        arch: str,
        memory_limit: float,
    ) -> None:
        if not isinstance(camera, Camera | None):
            raise OptionError(f"The camera must be a taichi_svo.Camera, not {camera!r}.")
        self.camera = camera or Camera()
        width, height = finite_numbers("The picture's size", size, 2)
        if min(width, height) < 1 or width % 1 or height % 1:
            raise OptionError(f"The picture's size must be whole pixels, not {size}.")
        self.size = int(width), int(height)
        (self._offset,) = finite_numbers("The offset", [offset], 1)
        if not isinstance(source, Tree | DistanceField):
            opener = load_distance_field if holds_distances(existing_file(source)) else load
            source = opener(source, arch=arch, memory_limit=memory_limit)
        self._known = source.distances if isinstance(source, DistanceField) else None
        self.method = method or ("frustum" if offset or self._known is not None else "tree")
        check_choice("method", self.method, _METHODS)
        if offset and self.method == "tree":
            raise OptionError("An offset needs the method sphere or frustum.")
        self._tree = source if isinstance(source, Tree) else _tree_of(source)
        self._depth, self.arch = self._tree._depth_at(level), self._tree._arch

    def stage(self, device: "Device") -> tuple["Stage", "Film"]:
        from taichi_svo.rendering import film, staging

        tree, (width, height) = self._tree, self.size
        tree._budget.require(
            f"A picture of {width}x{height}", width * height * film.BYTES_PER_PIXEL
        )
        if self.method == "tree":
            stage = staging.stage_tree(device, tree._index_on(device), tree._budget, self._depth)
        else:
            how = self._depth, self._offset, self.method == "frustum", self._known
            stage = staging.stage_field(device, tree._source, tree._budget, *how)
        return stage, film.Film(device, self.size)


def _tree_of(field: DistanceField) -> Tree:
    voxels = DenseVoxels("The field", field.distances <= 0, field._budget)
    voxels.layout = field._layout
    return Tree(KeptTree.of(voxels, field._budget), field._budget, field._arch)
