"""Union-find in kernels: sets of nodes that many threads join at once.

Each node names a lower one of its set, or itself if it is the *root*. So a set ends up rooted at
its lowest node, whatever the order of joining.
"""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.kernels.bits import reread
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size
from taichi_svo.storage.row_table import large_zeros

_NODES_AT_ONCE = 1 << 18


@func
def _root_of(parents: I32s, start: i32) -> i32:
    """Climb to a root, and halve the path for those who come later."""
    node, parent = start, reread(parents, start)
    while parent != node:
        above = reread(parents, parent)
        if above != parent:
            parents[node] = above
        node, parent = above, reread(parents, above)
    return node


@func
def unite(parents: I32s, one: i32, other: i32) -> None:
    """Join two nodes' sets. If another thread hangs the higher root first, go on from there."""
    a, b = one, other
    while a != b:
        a, b = _root_of(parents, a), _root_of(parents, b)
        if a != b:
            high, low = ti.max(a, b), ti.min(a, b)
            before = ti.atomic_min(parents[high], low)
            a, b = ti.select(before == high, low, before), low


@kernel
def unite_pairs(parents: I32s, pairs: I32s, count: i32) -> None:
    ti.loop_config(block_dim=atomic_block_size(block_size(4096)))
    for pair in range(count):
        unite(parents, pairs[2 * pair], pairs[2 * pair + 1])


@kernel
def flatten(parents: I32s, count: i32) -> None:
    """Make each node name its root. Only its own thread writes it, so no write is undone."""
    ti.loop_config(block_dim=block_size(4096))
    for node in range(count):
        root = parents[node]
        while parents[root] != root:
            root = parents[root]
        parents[node] = root


class Forest:
    """The host's handle on the ``parents`` of so many nodes, each of which begins alone."""

    def __init__(self, device: Device, count: int, budget: Budget) -> None:
        self._device, self._on_host = device, large_zeros(count, np.int32, budget)
        for span in spans(count, _NODES_AT_ONCE):
            self._on_host[span] = np.arange(span.start, span.stop, dtype=np.int32)
        self.parents = device.upload(self._on_host)

    def unite(self, pairs: Array) -> None:
        """Join the nodes of each row of an (n, 2) int32 array."""
        self._device.launch(unite_pairs, self.parents, self._device.upload(pairs), len(pairs))

    def roots(self) -> Array:
        self._device.launch(flatten, self.parents, len(self._on_host))
        self._device.copy(self.parents, self._on_host, len(self._on_host))
        return self._on_host

    def labels(self) -> tuple[Array, int]:
        """Return each node's set number, from 0, and the count of sets. This uses up the forest."""
        labels, count = self.roots(), 0
        for span in spans(len(labels), _NODES_AT_ONCE):
            roots = labels[span].copy()
            own = np.flatnonzero(roots == np.arange(span.start, span.stop, dtype=np.int32))
            labels[span.start + own] = count + np.arange(len(own))
            labels[span] = labels.take(roots)
            count += len(own)
        return labels, count
