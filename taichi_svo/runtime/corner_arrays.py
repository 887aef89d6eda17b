"""Bring a `core.mesh.PerCorner` to the device, for the records of `kernels.corners`."""

from typing import TypedDict

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.mesh import PerCorner
from taichi_svo.runtime.language import I32s
from taichi_svo.runtime.scratch import Scratch


class CornerArguments(TypedDict):
    table: I32s  # the words of its floats
    indices: I32s
    indexed: bool


class PositionArguments(CornerArguments):
    are_doubles: bool


class CornerUploader:
    """A table that all batches share, such as a mesh's vertices, is uploaded once."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._uploaded: dict[str, tuple[Array, I32s]] = {}

    def values(self, name: str, values: PerCorner) -> CornerArguments:
        """As float32."""
        return self._upload(name, values, np.float32)

    def positions(self, positions: PerCorner) -> PositionArguments:
        are_doubles = positions.table.dtype != np.float32
        arrays = self._upload("positions", positions, np.float64 if are_doubles else np.float32)
        return PositionArguments(**arrays, are_doubles=are_doubles)

    def _upload(self, name: str, values: PerCorner, dtype: type[np.floating]) -> CornerArguments:
        words_needed = values.table.size * np.dtype(dtype).itemsize // 4
        if words_needed > self._scratch.device.max_length(np.int32):
            values = PerCorner.of(values.expanded())
        if name not in self._uploaded or self._uploaded[name][0] is not values.table:
            words = np.ascontiguousarray(values.table, dtype).view(np.int32)
            self._uploaded[name] = values.table, self._scratch.upload(name, words)
        table = self._uploaded[name][1]
        if values.indices is None:
            return CornerArguments(table=table, indices=table, indexed=False)
        indices = self._scratch.upload(
            f"{name} indices", values.indices.astype(np.int32, copy=False)
        )
        return CornerArguments(table=table, indices=indices, indexed=True)
