"""Draw a tree by casting rays through it."""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.query.index import TreeIndex, packed_appearances
from taichi_svo.query.kernels.traverse import Resident
from taichi_svo.rendering.excerpt import BYTES_PER_NODE, Excerpter, Sight
from taichi_svo.rendering.film import Film
from taichi_svo.rendering.kernels import draw_tree
from taichi_svo.runtime.device import Device

_FINEST_PIXELS = 1.0  # A cell that looks no larger than this is not opened.
_HASTY_PIXELS = 8.0  # This is the limit while the camera moves.
_COARSER = 1.5
_PAYLOADS_AT_ONCE = 1 << 16


class TreeScene:
    """A tree to draw. If it does not fit into ``room`` bytes, call `focus` for each new camera."""

    def __init__(self, device: Device, index: TreeIndex, depth: int, room: int) -> None:
        self.grid, self._has_payload = index.layout.grid.coarsened(depth), index.layout.payload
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
            excerpt := self._excerpter.excerpt(sight := Sight(view, size, pixels), most_nodes)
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
            launch(draw_tree.trace_tree, self._tree, exposure, surfaces)
        for exposure in exposures:
            looks, spread = self._appearances, self._cell_spread
            launch(draw_tree.light_tree, self._tree, looks, exposure, surfaces, spread)
