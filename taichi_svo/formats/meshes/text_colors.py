"""Colours in text that declares no type, whose scale shows only when all have been read."""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.core.colors import UntypedScale
from taichi_svo.formats.meshes.indexed import attribute_table
from taichi_svo.storage.row_table import RowTable

_ROWS_AT_ONCE = 1 << 16


class TextColors:
    """The colours of some of the vertices. The others are *gaps*, which are NaN until `table`."""

    def __init__(self, budget: Budget) -> None:
        self._written, self._scale = attribute_table(budget, 3), UntypedScale()

    def add(self, first: int, values: Array, is_colored: Array) -> None:
        """Add (n, 3) colours for the vertices from ``first`` on."""
        self._add_gaps(first)
        rows = np.where(np.isnan(values), np.inf, values)  # Infinity is white on any scale.
        rows[~is_colored] = np.nan
        self._scale.observe(rows)
        with np.errstate(over="ignore"):
            self._written.append(rows.astype(np.float32))

    def table(self, vertices: int, keep_gaps: bool = False) -> RowTable | None:
        """Return colours from 0 to 1, or None if there are none. Gaps become white unless kept."""
        if not len(self._written):
            return None
        self._add_gaps(vertices)

        def scaled(rows: Array) -> Array:
            colors = self._scale.unit_colors(rows)
            return np.where(np.isnan(rows), rows, colors) if keep_gaps else colors

        self._written = self._written.mapped(scaled)
        return self._written

    def _add_gaps(self, stop: int) -> None:
        for span in spans(stop - len(self._written), _ROWS_AT_ONCE):
            self._written.append(np.full((span.stop - span.start, 3), np.nan, np.float32))
