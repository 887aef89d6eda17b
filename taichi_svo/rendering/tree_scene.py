"""Draw a tree by casting rays through it."""

from taichi_svo.core.arrays import Array
from taichi_svo.query.index import TreeIndex
from taichi_svo.rendering.film import Film, launches
from taichi_svo.rendering.kernels import draw_tree
from taichi_svo.runtime.device import Device


class TreeScene:
    def __init__(self, device: Device, index: TreeIndex, depth: int) -> None:
        self.grid, self._has_payload = index.layout.grid.coarsened(depth), index.layout.payload
        self._tree = index.resident(device, depth)
        self._appearances = device.upload(index.appearances(depth))

    def expose(self, film: Film, view: Array, shadows: bool) -> None:
        """Add one sample to every pixel."""
        surfaces = film.scratch.ints("surfaces", draw_tree.SURFACE_WIDTH * film.pixel_count)
        for pixels in launches(film.pixel_count):
            film.device.launch(
                draw_tree.trace_tree,
                words=self._tree.words,
                before=self._tree.before,
                has_payload=self._has_payload,
                depth=self.grid.depth,
                view=view,
                width=film.width,
                first_pixel=pixels.start,
                stop_pixel=pixels.stop,
                distances=film.distances,
                surfaces=surfaces,
            )
        for pixels in launches(film.pixel_count):
            film.device.launch(
                draw_tree.light_tree,
                words=self._tree.words,
                appearances=self._appearances,
                has_payload=self._has_payload,
                depth=self.grid.depth,
                view=view,
                width=film.width,
                height=film.height,
                first_pixel=pixels.start,
                stop_pixel=pixels.stop,
                distances=film.distances,
                surfaces=surfaces,
                shadows=shadows,
                earlier_samples=film.samples,
                totals=film.totals,
            )
        film.samples += 1
