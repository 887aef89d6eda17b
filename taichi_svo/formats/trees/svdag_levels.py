"""Walk the words of a DAG level by level: check them, and count what lies under each node."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.formats.trees import svdag

_BLOCK_WORDS = 1 << 18
_MASK_LIMIT = 256

ReadWords = Callable[[int, int], Array]


class DamagedError(Exception):
    """The words are no DAG. Whoever knows the file's name reports it."""


@dataclass
class LevelSpan:
    start: int
    stop: int
    nodes: int


def _node_blocks(read: ReadWords, start: int, stop: int) -> Iterator[tuple[int, Array, Array]]:
    """(position, words, indices of the nodes in them) for runs of whole inner nodes."""
    while start < stop:
        # From word 256 on, every pointer is larger than any mask. Before it, go node by node.
        words = read(start, min(stop, start + (_BLOCK_WORDS if start >= _MASK_LIMIT else 9)))
        heads = np.flatnonzero(words < _MASK_LIMIT)[: None if start >= _MASK_LIMIT else 1]
        ends = heads + 1 + np.bitwise_count(words[heads])
        chained = heads == np.concatenate([[0], ends[:-1]])[: len(heads)]
        count = int(np.logical_and.accumulate(chained & (ends <= len(words))).sum())
        if not count:
            raise DamagedError(f"there is no whole node at word {start}")
        yield start, words[: ends[count - 1]], heads[:count]
        start += int(ends[count - 1])


def _pointers(words: Array, heads: Array) -> Array:
    return np.delete(words, heads)


def level_spans(read: ReadWords, word_count: int, depth: int) -> list[LevelSpan]:
    """Where each level lies, from the root down. A level ends where its first child begins."""
    if word_count == 1 and read(0, 1)[0] == 0:
        return [LevelSpan(0, 1, 1)]
    spans: list[LevelSpan] = []
    start = 0
    for _ in range(depth - 1):
        stop, position, nodes = word_count, start, 0
        while position < stop:
            _, words, heads = next(_node_blocks(read, position, stop))
            if not words[heads].all():
                raise DamagedError(f"a node after word {position} has no children")
            # The block may run on into the next level; cut it at the lowest pointer so far.
            targets = words.astype(np.int64)
            targets[heads] = word_count
            lowest = np.minimum.accumulate(np.minimum(np.minimum.reduceat(targets, heads), stop))
            ends = position + np.append(heads[1:], len(words))
            count = int(np.searchsorted(ends >= lowest, True)) + 1
            count = min(count, len(heads))
            position, stop, nodes = int(ends[count - 1]), int(lowest[count - 1]), nodes + count
        if position != stop or stop == word_count:
            raise DamagedError("a pointer is out of range, or points back and makes a cycle")
        spans.append(LevelSpan(start, stop, nodes))
        start = stop
    return [*spans, LevelSpan(start, word_count, word_count - start)]


def count_voxels(read: ReadWords, spans: list[LevelSpan], before: Array | None = None) -> int:
    """The number of voxels. Checks that every pointer leads to a node of the next level.

    ``before`` gets, at each pointer's index, the voxels under the siblings of lower octant.
    """
    masks = read(spans[-1].start, spans[-1].stop)
    if (masks >= _MASK_LIMIT).any() or (len(spans) > 1 and not masks.all()):
        raise DamagedError("a node of the last level is not a mask")
    positions = np.arange(spans[-1].start, spans[-1].stop, dtype=np.uint32)
    counts = np.bitwise_count(masks).astype(np.uint64)
    for span in reversed(spans[:-1]):
        new_positions = np.empty(span.nodes, np.uint32)
        new_counts, done = np.empty(span.nodes, np.uint64), 0
        for start, words, heads in _node_blocks(read, span.start, span.stop):
            pointers = _pointers(words, heads)
            children = np.minimum(np.searchsorted(positions, pointers), len(positions) - 1)
            if (positions[children] != pointers).any():
                raise DamagedError("a pointer is out of range, or leads to no node of the next level")
            under = counts[children]
            new_positions[done : done + len(heads)] = start + heads
            new_counts[done : done + len(heads)] = np.add.reduceat(under, heads - np.arange(len(heads)))
            done += len(heads)
            if before is not None:
                _rank_siblings(before[start : start + len(words)], words, heads, under)
        positions, counts = new_positions, new_counts
    return int(counts[0])


def _rank_siblings(before: Array, words: Array, heads: Array, under: Array) -> None:
    nodes, slots = children_by_octant(words[heads])
    ordered = under[heads[nodes] - nodes + slots - 1]
    running = np.cumsum(ordered) - ordered
    before[heads[nodes] + slots] = running - running[heads - np.arange(len(heads))][nodes]


def children_by_octant(masks: Array) -> tuple[Array, Array]:
    """For all children in Morton order: the index of the node, and of the pointer within it."""
    places = child_places(masks)
    return places >> 3, svdag.POINTER_SLOTS[masks[places >> 3], places & 7]


def child_places(masks: Array) -> Array:
    """``8 * node + octant`` for all children of nodes with these .svdag masks."""
    return np.flatnonzero(np.unpackbits(svdag.SWAP_AXES.take(masks), bitorder="little"))
