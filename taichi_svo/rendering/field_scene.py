"""Draw a distance field by sphere tracing or frustum tracing."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import Grid
from taichi_svo.distance.leaf_tree import LeafTree
from taichi_svo.rendering.film import Film, launches
from taichi_svo.rendering.kernels import draw_field, lighting
from taichi_svo.runtime.device import Device


class FieldScene:
    """``distances`` may reach beyond the grid, equally on all sides.

    With a ``sparse`` field and its band's width, they are those to the coarse cells that hold it.
    """

    def __init__(
        self,
        device: Device,
        grid: Grid,
        distances: Array,
        offset: float,
        frustums: bool,
        sparse: tuple[LeafTree, float] | None = None,
    ) -> None:
        self.grid, self._frustums = grid, frustums
        self._margin = 0 if sparse else (len(distances) - grid.size) // 2
        cell, grown = grid.size / len(distances) if sparse else 1.0, offset / grid.voxel_size
        # The offset counts from the voxels' faces. Unless it shrinks them, it covers their corners.
        reach = 0.5 + grown if offset < 0 else max(0.5 + grown, draw_field.HALF_DIAGONAL)
        tree, band = sparse or (LeafTree(0, np.zeros(1, np.int32), np.zeros(1, np.float32)), 0.0)
        self._field = draw_field.TracedField(
            values=device.upload(distances),
            size=len(distances),
            scale=1 / (grid.voxel_size * cell),
            reach=draw_field.HALF_DIAGONAL if sparse else reach,
            levels=tree.levels,
            nodes=device.upload(tree.nodes),
            leaf_values=device.upload(tree.values),
            cell=cell,
            band=band,
            offset=grown,
        )
        self.lookups = self.pixel_lookups = 0  # by camera rays, over all samples

    def expose(self, film: Film, view: Array, shadows: bool) -> None:
        """Add one sample to every pixel."""
        view = view.copy()
        view[[lighting.EYE, lighting.FLOOR_CENTRE]] += self._margin
        self._trace(film, view)
        for exposure in film.exposures(view, shadows):
            film.device.launch(draw_field.light_field, self._field, exposure)

    def _trace(self, film: Film, view: Array) -> None:
        top = (max(film.width, film.height) - 1).bit_length() if self._frustums else 0
        for_pixels = film.scratch.filled("pixel look-ups", film.height, 0)
        for_tiles = film.scratch.filled("tile look-ups", film.height, 0)
        parents = film.scratch.get("no parents", 1, np.float32)
        for level in range(top, -1, -1):
            columns, rows = -((-film.width) >> level), -((-film.height) >> level)  # rounded up
            tiles = film.distances
            if level:
                tiles = film.scratch.get(f"tiles {level}", columns * rows, np.float32)
            for span in launches(columns * rows):
                film.device.launch(
                    draw_field.trace_tiles,
                    field=self._field,
                    view=view,
                    tile=1 << level,
                    columns=columns,
                    first_tile=span.start,
                    stop_tile=span.stop,
                    has_parents=level < top,
                    parents=parents,
                    distances=tiles,
                    lookups=for_tiles if level else for_pixels,
                )
            parents = tiles
        by_pixels, by_tiles = (
            int(film.device.download(counts, film.height, np.int32).sum())
            for counts in (for_pixels, for_tiles)
        )
        self.pixel_lookups += by_pixels
        self.lookups += by_pixels + by_tiles
