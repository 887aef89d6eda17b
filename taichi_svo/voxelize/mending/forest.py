"""Union-find, for arrays of pairs at a time."""

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.budget import Budget
from taichi_svo.storage.mapped import large_zeros

_NODES_AT_ONCE = 1 << 18


class Forest:
    """Disjoint sets, each rooted at its lowest node, so the order of joining does not matter."""

    def __init__(self, count: int, budget: Budget) -> None:
        self._parents = large_zeros(count, np.int32 if count < 2**31 else np.int64, budget)
        for span in spans(count, _NODES_AT_ONCE):
            self._parents[span] = np.arange(span.start, span.stop)

    def join(self, ones: Array, others: Array) -> None:
        parents = self._parents
        while len(ones):
            ones, others = self._roots(ones), self._roots(others)
            apart = ones != others
            ones, others = np.maximum(ones, others)[apart], np.minimum(ones, others)[apart]
            parents[ones] = others  # If a root is named twice, one wins and the rest try again.
            climbing = ones
            while len(climbing):  # Halve the chains that this made.
                above = parents.take(climbing)
                higher = parents.take(above)
                parents[climbing] = higher
                climbing = climbing[higher != above]

    def labels(self) -> tuple[Array, int]:
        """Return each node's set number, from 0, and the count of sets. This uses up the forest."""
        labels, count = self._parents, 0
        pieces = list(spans(len(labels), _NODES_AT_ONCE))
        for span in pieces:
            self._roots(np.arange(span.start, span.stop))
        for span in pieces:
            roots = labels[span].copy()
            is_root = roots == np.arange(span.start, span.stop)
            labels[span] = count + np.cumsum(is_root) - 1
            labels[span] = labels.take(roots)
            count += int(np.count_nonzero(is_root))
        return labels, count

    def _roots(self, nodes: Array) -> Array:
        roots = self._parents.take(nodes)
        climbing = np.flatnonzero(self._parents.take(roots) != roots)
        moved = climbing
        while len(climbing):
            roots[climbing] = above = self._parents.take(roots.take(climbing))
            climbing = climbing[self._parents.take(above) != above]
        self._parents[nodes.take(moved)] = roots.take(moved)
        return roots
