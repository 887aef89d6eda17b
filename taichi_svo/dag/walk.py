"""Walk the words of a DAG level by level: check them, and count what lies under each node."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError
from taichi_svo.dag import format as svdag

_BLOCK_WORDS = 1 << 18
_MASK_LIMIT = 256

ReadWords = Callable[[int, int], Array]


class DamagedError(Exception):
    """The words are no DAG. Whoever knows the file's name reports it."""


@contextmanager
def reporting_damage(name: object) -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        raise InputError(f"{name}: damaged: {error}. Build it again.") from None


@dataclass
class LevelSpan:
    start: int
    stop: int
    nodes: int


def _node_blocks(read: ReadWords, start: int, stop: int) -> Iterator[tuple[int, Array, Array]]:
    """Yield (position, words, indices of the nodes in them) for runs of whole inner nodes."""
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


def level_spans(read: ReadWords, word_count: int, depth: int) -> list[LevelSpan]:
    """Return where each level lies, from the root down. Each ends where its first child begins."""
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


def _heads(read: ReadWords, span: LevelSpan) -> Iterator[tuple[int, Array, Array]]:
    """Yield the `_node_blocks` of any level, including the last, whose nodes are single words."""
    if span.nodes < span.stop - span.start:
        yield from _node_blocks(read, span.start, span.stop)
        return
    for start in range(span.start, span.stop, _BLOCK_WORDS):
        masks = read(start, min(span.stop, start + _BLOCK_WORDS))
        if (masks >= _MASK_LIMIT).any() or (start and not masks.all()):
            raise DamagedError("a node of the last level is not a mask")
        yield start, masks, np.arange(len(masks))


def _positions(read: ReadWords, span: LevelSpan) -> Array:
    blocks = _heads(read, span)
    return np.concatenate([(start + heads).astype(np.uint32) for start, _, heads in blocks])


def _children(words: Array, heads: Array, positions: Array) -> Array:
    """Return the index in the next level of the node that each pointer leads to."""
    pointers = np.delete(words, heads)
    children = np.minimum(np.searchsorted(positions, pointers), len(positions) - 1)
    if (positions[children] != pointers).any():
        raise DamagedError("a pointer is out of range, or leads to no node of the next level")
    return children


def count_cells(read: ReadWords, spans: list[LevelSpan]) -> list[int]:
    """Count each level's occupied cells from the root to the voxels, and check every pointer."""
    cells, paths = [1], np.ones(1, np.uint64)  # how many paths lead to each node
    for span, below in zip(spans, [*spans[1:], None], strict=True):
        positions = _positions(read, below) if below else np.empty(0)
        onward, done, total = np.zeros(len(positions), np.uint64), 0, 0
        for _, words, heads in _heads(read, span):
            sizes, arriving = np.bitwise_count(words[heads]), paths[done : done + len(heads)]
            total += int(arriving @ sizes)
            done += len(heads)
            if below:
                np.add.at(onward, _children(words, heads, positions), np.repeat(arriving, sizes))
        cells.append(total)
        paths = onward
    return cells


def sibling_ranks(read: ReadWords, spans: list[LevelSpan], before: Array) -> Array:
    """Store at each pointer's index in ``before`` the cells under its siblings of lower octant."""
    sizes = [np.bitwise_count(words[heads]) for _, words, heads in _heads(read, spans[-1])]
    counts = np.concatenate(sizes).astype(np.int64)
    for span, below in zip(spans[-2::-1], spans[:0:-1], strict=True):
        positions, sums = _positions(read, below), []
        for start, words, heads in _heads(read, span):
            under = counts[_children(words, heads, positions)]
            sums.append(np.add.reduceat(under, heads - np.arange(len(heads))))
            _rank_siblings(before[start : start + len(words)], words, heads, under)
        counts = np.concatenate(sums)
    return before


def _rank_siblings(before: Array, words: Array, heads: Array, under: Array) -> None:
    nodes, slots = children_by_octant(words[heads])
    ordered = under[heads[nodes] - nodes + slots - 1]
    running = np.cumsum(ordered) - ordered
    before[heads[nodes] + slots] = running - running[heads - np.arange(len(heads))][nodes]


def children_by_octant(masks: Array) -> tuple[Array, Array]:
    """Return, for all children in Morton order, their node's index and their pointer's offset."""
    places = child_places(masks)
    return places >> 3, svdag.POINTER_SLOTS[masks[places >> 3], places & 7]


def child_places(masks: Array) -> Array:
    """Return ``8 * node + octant`` for all children of nodes with these .svdag masks."""
    return np.flatnonzero(np.unpackbits(svdag.SWAP_AXES.take(masks), bitorder="little"))
