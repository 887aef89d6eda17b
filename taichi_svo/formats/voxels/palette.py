"""Palettes of at most 255 eight-bit colours."""

import numpy as np

from taichi_svo.core.arrays import Array, spans

SIZE = 255
_SAMPLES = 1 << 18
_KEPT_BITS = 6


def _packed(colors: Array, bits: int) -> Array:
    red, green, blue = (colors >> 8 - bits).astype(np.int32).T
    codes: Array = (red << bits | green) << bits | blue
    return codes


class Palette:
    """Exact while the colours seen fit; otherwise a median cut of an even sample."""

    def __init__(self) -> None:
        self._distinct = np.empty((0, 3), np.uint8)
        self._sample, self._stride = np.empty((0, 3), np.uint8), 1
        self._seen = 0
        self._nearest: Array | None = None

    def observe(self, colors: Array) -> None:
        if len(self._distinct) <= SIZE:
            merged = np.concatenate([self._distinct, colors])
            self._distinct = merged[np.unique(_packed(merged, 8), return_index=True)[1]]
        # Every so many of all colours, however they are cut into calls.
        self._sample = np.concatenate(
            [self._sample, colors[-self._seen % self._stride :: self._stride]]
        )
        self._seen += len(colors)
        while len(self._sample) > _SAMPLES:
            self._sample, self._stride = self._sample[::2], 2 * self._stride

    def choose(self) -> Array:
        """(n, 3) uint8 entries. Call it once, after the last `observe`."""
        if len(self._distinct) <= SIZE:
            return self._distinct
        from PIL import Image

        quantized = Image.fromarray(np.ascontiguousarray(self._sample[None])).quantize(SIZE)
        entries = np.array(quantized.getpalette(), np.uint8).reshape(-1, 3)[:SIZE]
        steps = 1 << _KEPT_BITS
        centres = (np.indices((steps,) * 3).reshape(3, -1).T + 0.5) * (256 / steps)
        wide = entries.astype(np.float64)
        distances = ((wide**2).sum(axis=1) - 2 * centres[s] @ wide.T for s in spans(steps**3, 4096))
        self._nearest = np.concatenate([block.argmin(axis=1) for block in distances])
        return entries

    def indices(self, colors: Array) -> Array:
        if self._nearest is None:
            return np.searchsorted(_packed(self._distinct, 8), _packed(colors, 8))
        return self._nearest.take(_packed(colors, _KEPT_BITS))
