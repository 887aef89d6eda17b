"""Send small triangles down their short path, and the others down the general one."""

from collections.abc import Callable

import numpy as np

from taichi_svo.core.grid import Cell
from taichi_svo.runtime.language import I32s
from taichi_svo.storage.bins import Bin
from taichi_svo.voxelize.feed import DeviceBatch, RegionArguments, TriangleFeed


class PathArguments(RegionArguments):
    others: I32s  # the number of triangles that the short path leaves, and their indices


Path = Callable[[DeviceBatch, PathArguments], None]


def rasterize_bin(
    feed: TriangleFeed, cell: Cell, triangles: Bin, short: Path | None, general: Path
) -> None:
    for batch in feed.batches(triangles):
        region = feed.region(batch, cell.corner, 1 << cell.height)
        if short is None:
            everyone = np.append(batch.count, np.arange(batch.count)).astype(np.int32)
            general(batch, PathArguments(**region, others=feed.scratch.upload("others", everyone)))
            continue
        arguments = PathArguments(**region, others=feed.list_for("others", batch))
        short(batch, arguments)
        # A GPU would have to be waited for, to learn that none is left.
        if not feed.scratch.device.is_cpu or arguments["others"][0]:
            general(batch, arguments)
