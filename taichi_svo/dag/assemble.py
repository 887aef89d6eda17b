"""Finish a DAG from the generations of its first tier, and lay out its words."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.chunks import BRICK_HEIGHT
from taichi_svo.dag.crew import Crew, Pending, Workshop
from taichi_svo.dag.levels import Level, Share, children_of, numbered_batches, references, words_in
from taichi_svo.dag.merge import merge_level, translated
from taichi_svo.dag.reducer import Reducer
from taichi_svo.dag.tiers import TIER_LEVELS, Entries, Generation, Roots
from taichi_svo.formats.trees import svdag

# Takes the offset of some words, and those words. A crew of one writes from first to last.
Write = Callable[[int, Array], object]
_PACKED_ROWS = 1 << 15  # more would only fall out of the cache


class Counts(NamedTuple):
    nodes: int = 0
    words: int = 0


def write_dag(
    crew: Crew, depth: int, generations: list[Generation], write: Write, height: int = BRICK_HEIGHT
) -> Pending:
    """Write the tier whose entries have this height, and those above; gives their `Counts`."""
    if not generations:
        return crew.run(partial(_write_empty, write))
    levels: list[list[Pending]] = []
    for rows in zip(*(generation.levels for generation in generations), strict=True):
        levels.insert(0, merge_level(crew, rows, levels[0] if levels else []))
    roots = [generation.roots for generation in generations]
    above = crew.run(partial(_write_above, depth, height + TIER_LEVELS, roots, write), levels[0])
    of_bricks, written = height == BRICK_HEIGHT, [above]
    for number, level in enumerate(levels[: len(levels) - of_bricks]):
        for share in range(len(level)):
            step = partial(_write_share, number, share, write)
            written.append(crew.run(step, [above], *levels[: number + 2]))
    if of_bricks:
        written.append(crew.run(partial(_write_bricks, depth, write), [above], *levels))
    return crew.run(_total, written)


def write_to_file(name: str, offset: int, words: Array) -> None:
    """A `Write` into an existing .svdag."""
    with open(name, "r+b") as file:
        file.seek(svdag.Header.FORMAT.size + words.itemsize * offset)
        file.write(words.data)


def _total(_: Workshop, counts: Sequence[Counts]) -> Counts:
    return Counts(*map(sum, zip(*counts, strict=True)))


def _write_empty(write: Write, _: Workshop) -> Counts:
    write(0, np.zeros(1, np.uint32))
    return Counts(1, 1)


def _write_above(
    depth: int, height: int, roots: Sequence[Roots], write: Write, shop: Workshop, top: Level
) -> Counts:
    """The tiers above are some thousand times smaller, so one step does them."""
    if height >= depth:
        return Counts()
    reducer = Reducer(shop.device, height, depth, shop.budget, shop.spool)
    for generation, stored in enumerate(roots):
        of_id = references(top, generation, shop.budget.batch_nodes)
        for keys, ids, spans in stored:
            reducer.add(Entries(keys.load(), of_id[ids.load()], spans.load()))
    counts: Counts = write_dag(shop, depth, reducer.finish(), write, height)
    return counts


def _write_share(
    number: int, share: int, write: Write, shop: Workshop, above: Sequence[Counts], *levels: Level
) -> Counts:
    """``levels`` are the tier's, from its top down to the one below this, if it has that."""
    start, level = above[0].words + sum(map(words_in, levels[:number])), levels[number]
    end = start + words_in(level)
    below = levels[number + 1] if number + 1 < len(levels) else []
    svdag.check_size(end + words_in(below))
    position = start + words_in(level[:share])
    for children in _distinct_rows(shop, level[share], below):
        words = svdag.pack_nodes(children, end)
        write(position, words)
        position += len(words)
    return Counts(level[share].nodes, level[share].words)


def _write_bricks(
    depth: int, write: Write, shop: Workshop, above: Sequence[Counts], *levels: Level
) -> Counts:
    """The last two levels: the distinct bricks, and their distinct bytes."""
    start = position = above[0].words + sum(map(words_in, levels[:-1]))
    is_level = depth >= BRICK_HEIGHT  # or else the root is a brick's only byte
    end, leaves = start + is_level * words_in(levels[-1]), _Leaves()
    svdag.check_size(end + 255)
    for share in levels[-1]:
        for masks in _distinct_rows(shop, share, []):
            children = leaves.references(children_of(masks))
            if is_level:
                words = svdag.pack_nodes(children, end)
                write(position, words)
                position += len(words)
    write(end, svdag.SWAP_AXES[leaves.masks].astype(np.uint32))
    bricks = is_level * sum(share.nodes for share in levels[-1])
    return Counts(bricks + len(leaves.masks), end - start + len(leaves.masks))


def _distinct_rows(shop: Workshop, share: Share, below: Level) -> Iterator[Array]:
    """With final references."""
    size = min(shop.budget.batch_nodes, _PACKED_ROWS)
    for generation, stored in share.rows.items():
        of_id = references(below, generation, shop.budget.batch_nodes) if below else None
        firsts = share.firsts[generation].load()
        for ids, batch in numbered_batches(stored, size):
            rows = batch.take(np.flatnonzero(firsts[ids]), axis=0)
            yield translated(rows, of_id, rows)


class _Leaves:
    """Numbers 2 x 2 x 2 masks in the order of their first appearance."""

    def __init__(self) -> None:
        self.masks: list[int] = []
        self._references = np.zeros(256, np.uint32)

    def references(self, masks: Array) -> Array:
        references = self._references.take(masks)
        unseen, places = np.unique(masks[(references == 0) & (masks != 0)], return_index=True)
        if not len(unseen):
            return references
        self.masks += unseen[np.argsort(places)].tolist()
        self._references[self.masks] = np.arange(1, len(self.masks) + 1)
        return self._references.take(masks)
