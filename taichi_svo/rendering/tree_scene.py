"""Draw a tree by casting rays through it."""

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device
from taichi_svo.chunks import Layout
from taichi_svo.kernels import draw_tree
from taichi_svo.query.index import TreeIndex
from taichi_svo.rendering.film import Film, launches


class TreeScene:
    def __init__(self, device: Device, index: TreeIndex, depth: int) -> None:
        self.layout = Layout(depth, index.layout.cube, index.layout.payload)
        self._tree = index.resident(device, depth)
        self._appearances = device.upload(index.appearances(depth))

    def expose(self, film: Film, view: Array, shadows: bool) -> None:
        """Add one sample to every pixel."""
        words, form = self._tree.words, (self.layout.payload, self.layout.depth, view, film.width)
        hits = film.distances, film.scratch.get("surfaces", 2 * film.pixel_count)
        for pixels in launches(film.pixel_count):
            draw_tree.trace_tree(words, self._tree.before, *form, *pixels, *hits)
        for pixels in launches(film.pixel_count):
            result = shadows, film.samples, film.totals
            draw_tree.light_tree(
                words, self._appearances, *form, film.height, *pixels, *hits, *result
            )
        film.samples += 1
