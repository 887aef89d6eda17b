"""Learn, while a mesh is binned, whether it can be filled as it is."""

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.groups import Groups
from taichi_svo.voxelize.feed import group_size_for
from taichi_svo.voxelize.kernels import survey
from taichi_svo.voxelize.kernels.inputs import DeviceBatch


class SolidSurvey:
    """Gathers what `survey.measure_solid` finds."""

    def __init__(self, scratch: Scratch, triangles: int, budget: Budget) -> None:
        self._scratch, self._boundary, self.volume = scratch, 0, 0.0
        self._edges = Groups(2 * triangles, 1, budget)

    @property
    def is_closed(self) -> bool:
        return self._boundary % 2**64 == 0

    def is_clean(self) -> bool:
        """Whether each edge has just two faces, which run along it in opposite directions."""
        in_order = (np.sort(rows[:, 0]) for rows in self._edges)
        return self.is_closed and not any((keys[1:] == keys[:-1]).any() for keys in in_order)

    def add(self, batch: DeviceBatch) -> None:
        device = self._scratch.device
        group_size = group_size_for(device, batch.count)
        groups = -(-batch.count // group_size)
        boundaries = self._scratch.get("boundaries", groups, np.uint64)
        volumes = self._scratch.get("volumes", groups, np.float32)
        edges = self._scratch.get("edges", 3 * batch.count, np.uint64)
        device.launch(survey.measure_solid, batch, group_size, boundaries, volumes, edges)
        self._boundary += int(device.download(boundaries, groups, np.uint64).sum())
        self.volume += float(device.download(volumes, groups, np.float32).sum(dtype=np.float64))
        hashes = device.download(edges, 3 * batch.count, np.uint64).view(np.int64)
        self._edges.add(hashes.compress(hashes != 0)[:, None])
