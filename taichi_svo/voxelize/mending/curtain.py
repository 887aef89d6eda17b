"""The winding number of the *curtain* that rises from a closed curve along z, without end.

A mesh and the curtain over its open edges make a closed surface. So the mesh's generalized winding
number (Jacobson, Kavan and Sorkine-Hornung, 2013) is a whole number minus the curtain's, and passes
a half just where the curtain's does. That depends on the open edges alone.

A group of segments whose curtain is far from a point is replaced by its first two moments,
as in Barnes and Hut's method. A single segment is exact.
"""

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.runtime.device import Device
from taichi_svo.voxelize.kernels.curtain import FAN_BITS, sum_angles


class Curtain:
    def __init__(self, device: Device, starts: Array, ends: Array, counts: Array) -> None:
        """Take the (n, 3) ends of segments, none below -1, and how often each is run forward."""
        order = np.argsort(morton.encode((starts + 1).astype(np.int64)), kind="stable")
        starts, ends, counts = starts[order], ends[order], counts[order, None]
        lows, highs = np.minimum(starts, ends), np.maximum(starts, ends)
        totals = (ends - starts)[:, :2] * counts
        moments = totals[:, :, None] * (starts + ends)[:, None] / 2
        groups: list[Array] = []
        levels = [(0, len(counts))]
        while not groups or len(totals) > 1:
            firsts = np.arange(0, len(totals), 1 << FAN_BITS)
            lows, highs = np.minimum.reduceat(lows, firsts), np.maximum.reduceat(highs, firsts)
            totals, moments = np.add.reduceat(totals, firsts), np.add.reduceat(moments, firsts)
            centres, radii = (lows + highs) / 2, np.linalg.norm(highs - lows, axis=1) / 2
            centred = (moments - totals[:, :, None] * centres[:, None]).reshape(-1, 6)
            levels.append((sum(map(len, groups)), len(firsts)))
            groups.append(np.column_stack([centres, radii, totals, centred]))
        self._device, self._top = device, len(groups)
        self._tree = (
            device.upload(np.hstack([starts, ends, counts], dtype=np.float32)),
            device.upload(np.vstack(groups, dtype=np.float32)),
            device.upload(np.array(levels, np.int32)),
        )

    def windings(self, points: Array) -> Array:
        """Return the winding numbers at (n, 3) points. They jump by integers across the curtain."""
        device, count = self._device, len(points)
        eyes, angles = device.upload(points.astype(np.float32)), device.empty(count, np.float32)
        device.launch(sum_angles, eyes, count, *self._tree, self._top, angles)
        return device.download(angles, count, np.float32).astype(np.float64) / (4 * np.pi)
