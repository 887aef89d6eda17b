"""Finish a DAG from the generations of its first tier, and lay out its words.

Levels are merged from the bottom up, but the file runs from the root down, and a level's place is
known only when all above it are done. So a tier is merged, then the tiers above it are reduced,
merged and written in the same way, and then it is written after them:

    | upper tiers | this tier's top level | ... | bricks | their distinct octants |
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.dag import format as svdag
from taichi_svo.dag.generations import TIER_LEVELS, Entries, Generation, Roots
from taichi_svo.dag.merge import (
    Level,
    Share,
    addresses_by_id,
    batches_with_ids,
    children_of,
    merge_level,
    translate,
    words_in,
)
from taichi_svo.dag.reducer import Reducer
from taichi_svo.runtime.steps import InlineRunner, Pending, Resources, StepRunner

# A `Write` takes an offset and the words to put there. A single worker writes them in order.
Write = Callable[[int, Array], object]
_PACKED_ROWS = 1 << 15  # Larger batches would fall out of the cache.
MOST_OCTANTS = 255  # distinct ones, each a word


class Counts(NamedTuple):
    nodes: int = 0
    words: int = 0


def write_dag(
    runner: StepRunner,
    depth: int,
    generations: list[Generation],
    write: Write,
    height: int = BRICK_HEIGHT,
) -> Pending:
    """Write the tier whose entries have this height and those above; return their `Counts`."""
    if not generations:
        return runner.submit(partial(_write_empty, write))
    levels: list[list[Pending]] = []  # the shares of each, top first
    for rows in zip(*(generation.levels for generation in generations), strict=True):
        levels.insert(0, merge_level(runner, rows, below=levels[0] if levels else []))
    roots = [generation.roots for generation in generations]
    upper_tiers = partial(_write_upper_tiers, depth, height + TIER_LEVELS, roots, write)
    above = runner.submit(upper_tiers, levels[0])

    written, has_bricks = [above], height == BRICK_HEIGHT
    for number, level in enumerate(levels[:-1] if has_bricks else levels):
        for share in range(len(level)):
            step = partial(_write_share, number, share, write)
            written.append(runner.submit(step, [above], *levels[: number + 2]))
    if has_bricks:
        written.append(runner.submit(partial(_write_bricks, depth, write), [above], *levels))
    return runner.submit(_total, written)


def _total(_: Resources, counts: Sequence[Counts]) -> Counts:
    return Counts(sum(count.nodes for count in counts), sum(count.words for count in counts))


def _write_empty(write: Write, _: Resources) -> Counts:
    write(0, np.zeros(1, np.uint32))
    return Counts(1, 1)


def _write_upper_tiers(
    depth: int,
    height: int,
    roots: Sequence[list[Roots]],
    write: Write,
    resources: Resources,
    top: Level,
) -> Counts:
    """Reduce and write all higher tiers in one step, as they are some thousand times smaller."""
    if height >= depth:
        return Counts()
    reducer = Reducer(resources, height, depth)
    for generation, batches in enumerate(roots):
        addresses = addresses_by_id(top, generation, resources.budget.batch_nodes)
        for batch in batches:
            reducer.add(Entries(batch.keys.load(), addresses[batch.ids.load()], batch.spans.load()))
    counts: Counts = write_dag(InlineRunner(resources), depth, reducer.finish(), write, height)
    return counts


def _write_share(
    number: int,
    share: int,
    write: Write,
    resources: Resources,
    above: Sequence[Counts],
    *levels: Level,
) -> Counts:
    """Write one share of level ``number``, given ``levels`` from the tier's top to one below it."""
    level, below = levels[number], levels[number + 1] if number + 1 < len(levels) else []
    start = above[0].words + sum(map(words_in, levels[:number]))
    start_below = start + words_in(level)  # where the children lie, in this tier or the next
    svdag.check_size(start_below + words_in(below))
    position = start + words_in(level[:share])
    for children in _original_rows(resources, level[share], below):
        words = svdag.pack_nodes(children, start_below)
        write(position, words)
        position += len(words)
    return Counts(level[share].nodes, level[share].words)


def _write_bricks(
    depth: int, write: Write, resources: Resources, above: Sequence[Counts], *levels: Level
) -> Counts:
    """Write the last two levels: the distinct bricks, and their distinct octants."""
    start = position = above[0].words + sum(map(words_in, levels[:-1]))
    bricks_are_nodes = depth >= BRICK_HEIGHT  # In a grid of 2, the root is a brick's only octant.
    end, octants = start + bricks_are_nodes * words_in(levels[-1]), Octants()
    svdag.check_size(end + MOST_OCTANTS)
    for share in levels[-1]:
        for masks in _original_rows(resources, share, []):
            children = octants.addresses(children_of(masks))
            if bricks_are_nodes:
                words = svdag.pack_nodes(children, end)
                write(position, words)
                position += len(words)
    write(end, svdag.SWAP_AXES[octants.masks].astype(np.uint32))
    bricks = bricks_are_nodes * sum(share.nodes for share in levels[-1])
    return Counts(bricks + len(octants.masks), end - start + len(octants.masks))


def _original_rows(resources: Resources, share: Share, below: Level) -> Iterator[Array]:
    """Yield a share's rows without the repeats, with their children's addresses instead of ids."""
    size = resources.budget.batch_nodes
    for generation, stored in share.rows.items():
        addresses = addresses_by_id(below, generation, size) if below else None
        is_original = share.local_addresses[generation].load() != 0
        for ids, batch in batches_with_ids(stored, min(size, _PACKED_ROWS)):
            rows = batch.take(np.flatnonzero(is_original[ids]), axis=0)
            yield translate(rows, addresses, rows)


class Octants:
    """The addresses of the masks of 2 x 2 x 2 voxels, given out in order of first appearance."""

    def __init__(self) -> None:
        self.masks: list[int] = []
        self._addresses = np.zeros(256, np.uint32)

    def addresses(self, masks: Array) -> Array:
        addresses = self._addresses.take(masks)
        unseen, places = np.unique(masks[(addresses == 0) & (masks != 0)], return_index=True)
        if not len(unseen):
            return addresses
        self.masks += unseen[np.argsort(places)].tolist()
        self._addresses[self.masks] = np.arange(1, len(self.masks) + 1)
        return self._addresses.take(masks)
