"""Draw a distance field by sphere tracing or frustum tracing."""

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device
from taichi_svo.chunks import Layout
from taichi_svo.kernels import draw_field, lighting
from taichi_svo.rendering.film import Film, launches


class FieldScene:
    """``distances`` may reach beyond the layout's grid, equally on all sides."""

    def __init__(
        self, device: Device, layout: Layout, distances: Array, offset: float, frustums: bool
    ) -> None:
        self.layout, self._frustums = layout, frustums
        self._margin = (len(distances) - layout.grid_size) // 2
        scale = 1 / layout.voxel_size
        # The offset counts from the voxels' faces. Unless it shrinks them, it covers their corners.
        reach = 0.5 + offset * scale
        reach = reach if offset < 0 else max(reach, draw_field.HALF_DIAGONAL)
        self._field = device.upload(distances), len(distances), scale, reach
        self.lookups = self.pixel_lookups = 0  # by camera rays, over all samples

    def expose(self, film: Film, view: Array, shadows: bool) -> None:
        """Add one sample to every pixel."""
        view = view.copy()
        view[[lighting.EYE, lighting.FLOOR_CENTRE]] += self._margin
        self._trace(film, view)
        for pixels in launches(film.pixel_count):
            result = film.distances, shadows, film.samples, film.totals
            draw_field.light_field(*self._field, view, film.width, film.height, *pixels, *result)
        film.samples += 1

    def _trace(self, film: Film, view: Array) -> None:
        top = (max(film.width, film.height) - 1).bit_length() if self._frustums else 0
        counts = [film.scratch.get(name, film.height) for name in ("pixel rows", "tile rows")]
        for rows in counts:
            film.device.fill(rows, film.height, 0)
        parents = film.scratch.get("no parents", 1, np.float32)
        for level in range(top, -1, -1):
            columns, rows = -(-film.width >> level), -(-film.height >> level)
            tiles = film.distances
            if level:
                tiles = film.scratch.get(f"tiles {level}", columns * rows, np.float32)
            for span in launches(columns * rows):
                arrays = level < top, parents, tiles, counts[level > 0]
                draw_field.trace_tiles(*self._field, view, 1 << level, columns, *span, *arrays)
            parents = tiles
        sums = [int(film.device.download(rows, film.height, np.int32).sum()) for rows in counts]
        self.pixel_lookups += sums[0]
        self.lookups += sum(sums)
