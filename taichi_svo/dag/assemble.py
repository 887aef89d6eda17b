"""Finish a DAG from the generations of its first tier, and lay out its words."""

from collections.abc import Callable

import numpy as np

from taichi_svo.arrays import Array
from taichi_svo.backend.device import Device
from taichi_svo.budget import Budget
from taichi_svo.chunks import BRICK_HEIGHT
from taichi_svo.dag.merge import Level, LevelMerger, children_of
from taichi_svo.dag.reducer import Reducer
from taichi_svo.dag.tiers import TIER_LEVELS, Entries, Generation
from taichi_svo.formats.trees import svdag
from taichi_svo.grid import MAX_DEPTH
from taichi_svo.storage.spool import Spool, Stored


def write_dag_file(
    device: Device, depth: int, budget: Budget, generations: list[Generation], name: str
) -> tuple[int, int]:
    """`write_dag` into an existing file, after the room for its header."""
    with open(name, "r+b") as file:
        file.seek(svdag.Header.FORMAT.size)
        return write_dag(device, depth, budget, generations, lambda words: file.write(words.data))


def write_dag(
    device: Device,
    depth: int,
    budget: Budget,
    generations: list[Generation],
    write: Callable[[Array], object],
) -> tuple[int, int]:
    """Pass the .svdag words to ``write``, in order; return the numbers of nodes and words."""
    if not generations:
        write(np.zeros(1, np.uint32))
        return 1, 1
    levels = _merge_tiers(device, depth, budget, generations)
    nodes = words = 0
    # The last level is the distinct bytes of the distinct bricks.
    leaves = _Leaves()
    for level in reversed(levels):
        if depth >= BRICK_HEIGHT:
            nodes += level.nodes
            words += level.words
            svdag.check_size(words + 255)
        for stored in level.rows:
            children = children_of(stored.load())
            if level is levels[0]:
                children = leaves.references(children)
            if depth >= BRICK_HEIGHT:
                write(svdag.pack_nodes(children, words))
    write(svdag.SWAP_AXES[leaves.masks].astype(np.uint32))
    return nodes + len(leaves.masks), words + len(leaves.masks)


def _merge_tiers(
    device: Device, depth: int, budget: Budget, generations: list[Generation]
) -> list[Level]:
    """All levels from the bricks up."""
    spool = Spool(budget)
    levels: list[Level] = []
    for height in range(BRICK_HEIGHT + TIER_LEVELS, MAX_DEPTH + TIER_LEVELS, TIER_LEVELS):
        references: list[Stored] = []
        for stored in zip(*(generation.levels for generation in generations), strict=True):
            merger = LevelMerger(device, budget, stored, references or None)
            level, references = merger.merge(spool)
            levels.append(level)
        if height >= depth:
            break
        reducer = Reducer(device, height, depth, budget, spool)
        for generation, stored_references in zip(generations, references, strict=True):
            of_id = stored_references.load()
            for keys, ids, spans in generation.roots:
                reducer.add(Entries(keys.load(), of_id[ids.load()], spans.load()))
        generations = reducer.finish()
    return levels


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
