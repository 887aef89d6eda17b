"""The pixels of a picture while its samples are added up."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.query.kernels.traverse import MISS
from taichi_svo.rendering.kernels import lighting
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch

BYTES_PER_PIXEL = 48
_RAYS_PER_LAUNCH = 1 << 18  # A GPU that drives a screen ends kernels that run for long.


def launches(count: int) -> Iterator[slice]:
    return spans(count, _RAYS_PER_LAUNCH)


class Film:
    def __init__(self, device: Device, size: tuple[int, int]) -> None:
        self.device, self.scratch = device, Scratch(device)
        self.width, self.height = size
        self.pixel_count = self.width * self.height
        self.totals = device.empty(3 * self.pixel_count, np.float32)
        self.distances = device.empty(self.pixel_count, np.float32)  # of the latest sample
        self.samples = 0

    def exposures(self, view: Array, shadows: bool) -> list[lighting.Exposure]:
        """Begin the next sample, and return its parts, each of which is for one launch."""
        size, earlier = (self.width, self.height), self.samples
        self.samples += 1
        return [
            lighting.Exposure(view, *size, *span, self.distances, shadows, earlier, self.totals)
            for span in ((part.start, part.stop) for part in launches(self.pixel_count))
        ]

    def pixels(self) -> Array:
        """Return the picture so far, as (height, width, 3) uint8."""
        self.device.guard.check()
        packed = self.scratch.ints("pixels", self.pixel_count)
        self.device.launch(lighting.develop, self.totals, self.pixel_count, self.samples, packed)
        words = self.device.download(packed, self.pixel_count, np.int32)
        return words.view(np.uint8).reshape(self.height, self.width, 4)[..., :3].copy()

    def hit_distances(self) -> Array:
        """Return (height, width) float32 distances in voxels, infinite for the background."""
        distances = self.device.download(self.distances, self.pixel_count, np.float32)
        distances[distances == MISS] = np.inf
        return distances.reshape(self.height, self.width)
