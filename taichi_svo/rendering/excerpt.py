"""Cut a tree that is too large for memory down to what one view can show.

From the root down, a cell is opened while it looks larger than a pixel. One that does not becomes
solid, by pointing into a chain of full nodes. The result is the words of a DAG like any other, so
the kernels need not know. Outside the picture cells stay larger, since they only cast shadows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, ranks_in_runs, spans
from taichi_svo.dag import format as svdag
from taichi_svo.dag import walk
from taichi_svo.dag.levels.node_files import WordNodes
from taichi_svo.query.index import TreeIndex
from taichi_svo.query.kernels.traverse import ONE_RANK
from taichi_svo.rendering.kernels import lighting

BYTES_PER_NODE = 200  # at the peak, with its pointers, ranks and colours
_CHILD_CORNERS = morton.decode(np.arange(8))
_OUTSIDE_COARSER = 8
_MARGIN = 1.3  # around the picture
_NODES_AT_ONCE = 1 << 15
_FULL_NODE_WORDS = 9


@dataclass
class Excerpt:
    words: Array
    before: Array  # as `traverse.rank_of` takes them, to count into ``ranks``
    ranks: Array  # in the whole tree, of each voxel and of the first one in each solid cell


class _Nodes(NamedTuple):
    """Some cells of one level."""

    addresses: Array  # in the whole tree
    corners: Array  # (n, 3), in cells of their size
    ranks: Array


class Sight:
    """A test for the cells that look larger than ``pixels`` in a view of `kernels.lighting`."""

    def __init__(self, view: Array, size: tuple[int, int], pixels: float, from_grid: Array) -> None:
        self._from_grid = from_grid
        right, down = view[lighting.RIGHT], view[lighting.DOWN]
        pitch = float(np.linalg.norm(right))
        self.spread, self._eye = pitch * pixels, view[lighting.EYE]
        ahead = np.cross(right, down) / pitch**2
        # These are the outward normals of the four sides of the frustum.
        steps, lengths = np.array([right, -right, down, -down]), np.repeat(size, 2)[:, None]
        self._sides = steps / pitch - _MARGIN * pitch * lengths / 2 * ahead

    def opens(self, corners: Array, height: int) -> Array:
        half = 2.0 ** (height - 1)
        offsets = self._from_grid @ (2 * corners.T + 1) * half - self._eye[:, None]
        half *= np.abs(self._from_grid).sum(axis=1).max()
        gaps = np.maximum(np.abs(offsets) - half, 0)
        beyond = self._sides @ offsets > half * np.abs(self._sides).sum(axis=1, keepdims=True)
        spreads = self.spread * np.where(beyond.any(axis=0), _OUTSIDE_COARSER, 1)
        flags: Array = (2 * half) ** 2 > spreads**2 * (gaps * gaps).sum(axis=0)
        return flags


class Excerpter:
    def __init__(self, index: TreeIndex, depth: int) -> None:
        self._index, self._depth, self._has_payload = index, depth, index.layout.payload
        self._before = index.ranks(index.layout.depth, mapped=True)

    def excerpt(self, sight: Sight, most_nodes: int) -> Excerpt | None:
        """Return the excerpt for this sight, or None if it needs more than ``most_nodes`` nodes."""
        dag, depth = self._index.dag, self._depth
        source = WordNodes(dag.gatherer(), dag.count, has_mirrors=False)
        result = _Layout(depth, self._has_payload)
        nodes = _Nodes(np.zeros(1, np.int64), np.zeros((1, 3), np.int32), np.zeros(1, np.int64))
        with self._index.checking():
            for height in range(depth, 0, -1):
                opened = []
                for span in spans(len(nodes.ranks), _NODES_AT_ONCE):
                    batch = _Nodes(*(column[span] for column in nodes))
                    if height == 1:
                        result.add_last(*self._voxels(source, batch))
                        continue
                    places, children = self._children(source, batch)
                    is_open = sight.opens(children.corners, height - 1)
                    result.add_inner(height, len(batch.ranks), places, is_open, children.ranks)
                    opened.append(_Nodes(*(column[is_open] for column in children)))
                    if (most_nodes := most_nodes - len(opened[-1].ranks)) < 0:
                        return None
                if not opened:
                    break
                nodes = _Nodes(*map(np.concatenate, zip(*opened, strict=True)))
        return result.finish()

    def _children(self, source: WordNodes, nodes: _Nodes) -> tuple[Array, _Nodes]:
        """Return ``8 * node + octant`` for each child of these nodes, and the children."""
        references = source.children(0, nodes.addresses)
        places = np.flatnonzero(references)
        parent_corners = nodes.corners.take(places >> 3, axis=0)
        corners = 2 * parent_corners + _CHILD_CORNERS.take(places & 7, axis=0)
        addresses = (references.reshape(-1).take(places) >> 3) - 1
        return places, _Nodes(addresses, corners, self._ranks(source, nodes, places))

    def _voxels(self, source: WordNodes, nodes: _Nodes) -> tuple[Array, Array]:
        """Return the masks of nodes of the last level, and the ranks of their cells."""
        masks = source.heads(nodes.addresses)
        places = walk.child_places(masks)
        if self._depth < self._index.layout.depth:
            return masks, self._ranks(source, nodes, places)
        return masks, nodes.ranks.take(places >> 3) + ranks_in_runs(np.bitwise_count(masks))

    def _ranks(self, source: WordNodes, nodes: _Nodes, places: Array) -> Array:
        ranks: Array = nodes.ranks.take(places >> 3)
        if self._has_payload:
            slots = svdag.POINTER_SLOTS[source.heads(nodes.addresses).take(places >> 3), places & 7]
            ranks += self._before.take(nodes.addresses.take(places >> 3) + slots)
        return ranks


class _Layout:
    """An excerpt's words, added level by level after the root and the chain of full nodes."""

    def __init__(self, depth: int, has_ranks: bool) -> None:
        self._depth, self._has_ranks = depth, has_ranks
        self._words: list[Array] = []
        self._before: list[Array] = []
        self._ranks, self._rank_count = [np.empty(0, np.int64)], 0
        self._size = _FULL_NODE_WORDS * depth
        self._starts: list[Array] = []  # of each node
        self._open_pointers: list[Array] = []  # where each node but the root is pointed at

    def add_inner(
        self, height: int, count: int, places: Array, is_open: Array, ranks: Array
    ) -> None:
        present = np.zeros(8 * count, bool)
        present[places] = True
        masks = svdag.SWAP_AXES.take(svdag.child_masks(present))
        starts = self._append(masks, 1 + np.bitwise_count(masks).astype(np.int64))
        slots = svdag.POINTER_SLOTS[masks.take(places >> 3), places & 7]
        pointers = starts.take(places >> 3) + slots
        self._words[-1][pointers] = self._full_node(height - 1)
        self._open_pointers.append(pointers[is_open] + (self._size - len(self._words[-1])))
        if self._has_ranks:
            self._before[-1][pointers[~is_open]] = self._note(ranks[~is_open])

    def add_last(self, masks: Array, ranks: Array) -> None:
        self._append(masks, np.ones(len(masks), np.int64))
        if self._has_ranks:  # `finish` moves each node's first rank to the pointer at that node.
            sizes = np.bitwise_count(masks).astype(np.int64)
            self._before[-1][:] = self._note(ranks).take(np.cumsum(sizes) - sizes)

    def finish(self) -> Excerpt:
        chain = np.zeros((self._depth, _FULL_NODE_WORDS), np.int32)
        for height in range(1, self._depth):
            chain[height] = 255, *[self._full_node(height - 1)] * 8
        chain[1:2, 0] |= ONE_RANK
        words, before = np.concatenate([chain.ravel(), *self._words]), np.zeros(1, np.int64)
        root, *starts = np.split(np.concatenate(self._starts), [1])
        pointers = np.concatenate([np.empty(0, np.int64), *self._open_pointers])
        words[pointers] = starts[0]
        if self._has_ranks:
            before = np.concatenate([np.zeros(chain.size, np.int64), *self._before])
            before[pointers] = before[starts[0]]
        for array in (words, before) if self._has_ranks else (words,):
            own = array[root[0] :][:_FULL_NODE_WORDS]  # The root belongs at word 0.
            array[: len(own)] = own
        return Excerpt(words, before, np.concatenate(self._ranks))

    @staticmethod
    def _full_node(height: int) -> int:
        return _FULL_NODE_WORDS * height

    def _append(self, masks: Array, sizes: Array) -> Array:
        """Append a block of words for some nodes, and return where each starts in that block."""
        starts: Array = np.cumsum(sizes) - sizes
        words = np.zeros(sizes.sum(), np.int32)
        words[starts] = masks
        self._words.append(words)
        self._before.append(np.zeros(len(words) * self._has_ranks, np.int64))
        self._starts.append(self._size + starts)
        self._size += len(words)
        return starts

    def _note(self, ranks: Array) -> Array:
        self._ranks.append(ranks)
        self._rank_count += len(ranks)
        return np.arange(self._rank_count - len(ranks), self._rank_count)
