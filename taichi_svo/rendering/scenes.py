"""Draw a tree by casting rays, or a distance field by sphere tracing or frustum tracing."""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.grid import Grid
from taichi_svo.distance.wide_leaves import LeafTree
from taichi_svo.query.index import TreeIndex, packed_appearances
from taichi_svo.query.kernels.traverse import Resident
from taichi_svo.rendering.excerpt import BYTES_PER_NODE, Excerpter, Sight
from taichi_svo.rendering.film import Film, launches
from taichi_svo.rendering.kernels import draw_field, draw_tree, lighting
from taichi_svo.runtime.device import Device

_FINEST_PIXELS = 1.0  # A cell that looks no larger than this is not opened.
_HASTY_PIXELS = 8.0  # This is the limit while the camera moves.
_COARSER = 1.5
_PAYLOADS_AT_ONCE = 1 << 16


class TreeScene:
    """A tree to draw. If it does not fit into ``room`` bytes, call `focus` for each new camera."""

    def __init__(self, device: Device, index: TreeIndex, depth: int, room: int) -> None:
        own, self._has_payload = index.layout.grid.coarsened(depth), index.layout.payload
        self.grid = own.evened()
        self.from_grid = np.transpose(own.steps) / self.grid.voxel_size
        self._to_grid = np.linalg.inv(self.from_grid)
        self._device, self._index, self._room = device, index, room
        self._excerpter, self._cell_spread = None, 0.0
        # The first size is known without counting cells, which takes long in a large tree.
        if any(index.size(depth, appearances) > room for appearances in (False, True)):
            self._excerpter = Excerpter(index, depth)
            return
        self._tree = index.resident(device, depth)
        self._appearances = device.upload(index.appearances(depth))

    @property
    def depends_on_view(self) -> bool:
        return self._excerpter is not None

    def focus(self, view: Array, size: tuple[int, int], hasty: bool = False) -> float:
        """Load what this view needs, and return how many pixels wide a closed cell may look."""
        pixels, device = _HASTY_PIXELS if hasty else _FINEST_PIXELS, self._device
        if self._excerpter is None:
            return _FINEST_PIXELS
        most_nodes = self._room // BYTES_PER_NODE
        while not (
            excerpt := self._excerpter.excerpt(
                sight := Sight(view, size, pixels, self.from_grid), most_nodes
            )
        ):
            pixels *= _COARSER
        words, before = device.upload(excerpt.words), device.upload(excerpt.before)
        self._tree = Resident(self.grid.depth, words, before, self._has_payload)
        appearances = np.zeros((max(1, len(excerpt.ranks)), 2), np.int32)
        order = np.argsort(excerpt.ranks)
        for chosen in (order[span] for span in spans(len(order), _PAYLOADS_AT_ONCE)):
            appearances[chosen] = packed_appearances(self._index.payloads_at(excerpt.ranks[chosen]))
        self._appearances, self._cell_spread = device.upload(appearances), sight.spread
        return pixels

    def expose(self, film: Film, view: Array, shadows: bool) -> None:
        """Add one sample to every pixel."""
        surfaces = film.scratch.ints("surfaces", draw_tree.SURFACE_WIDTH * film.pixel_count)
        launch, exposures = film.device.launch, film.exposures(view, shadows)
        for exposure in exposures:
            launch(draw_tree.trace_tree, self._tree, self._to_grid, exposure, surfaces)
        for exposure in exposures:
            looks, spread = self._appearances, self._cell_spread
            launch(
                draw_tree.light_tree, self._tree, self._to_grid, looks, exposure, surfaces, spread
            )


class FieldScene:
    """A field to draw, whose ``distances`` may reach beyond the grid, equally on all sides.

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
