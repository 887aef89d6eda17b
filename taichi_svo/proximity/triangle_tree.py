"""Build a `kernels.tree.Tree`."""

from collections.abc import Sequence

import numpy as np

from taichi_svo.core.arrays import Array, point_bounds
from taichi_svo.proximity.kernels import tree as kernels
from taichi_svo.runtime.scratch import Scratch


def tree_of(
    scratch: Scratch, records: Array, origin: Sequence[int], scale: float
) -> tuple[kernels.Tree, Array]:
    """Return the tree of some rows that begin with three lattice points, and their order in it.

    Its coordinates count from ``origin``, and one lattice step is ``scale`` of them.
    """
    device, (count, width) = scratch.device, records.shape
    on_device, keys = scratch.upload("tree records", records), scratch.get("keys", count, np.int64)
    low, high = (side.astype(int) for side in point_bounds(records[:, :9].reshape(-1, 3)))
    shift = max(0, int((high - low).max()).bit_length() - kernels.CURVE_BITS)
    device.launch(kernels.sort_keys, on_device, width, count, tuple(low.tolist()), shift, keys)
    order = np.sort(device.download(keys, count, np.int64))
    sizes = [-(-count // 8)]  # of the leaves, and then of each level
    while len(sizes) < 2 or sizes[-1] > 1:
        sizes.append(-(-sizes[-1] // 8))
    tree = kernels.Tree(
        leaves=scratch.get("leaves", 8 * kernels.LEAF_ROWS * sizes[0], np.float32),
        nodes=scratch.get("nodes", 8 * kernels.NODE_ROWS * sum(sizes[1:]), np.float32),
        levels=scratch.upload("levels", np.cumsum([0, *sizes[1:]], dtype=np.int32)),
        top=len(sizes) - 2,
        count=count,
    )
    in_order = scratch.upload("order", order)
    device.launch(kernels.fill_leaves, on_device, width, in_order, tuple(origin), scale, tree)
    for level, children in enumerate(sizes[:-1]):
        device.launch(kernels.fill_level, tree, level, children)
    return tree, order & 0xFFFFFFFF
