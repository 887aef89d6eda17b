"""Turn any DAG file into tables without mirrors, from the root down."""

from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.grid import BRICK_HEIGHT
from taichi_svo.dag.format import child_masks
from taichi_svo.dag.levels.node_files import NodeFile, mirrored_bricks, mirrored_children
from taichi_svo.dag.levels.tables import Levels, new_table, numbered, references, table_of
from taichi_svo.storage.row_table import RowTable


def unfolded(nodes: NodeFile, depth: int, budget: Budget) -> Levels:
    """Return tables with a row for each level and mirror that a node occurs with, in Morton order.

    ``depth`` is at least that of a brick. Only `WordNodes` allow less than the file's depth.
    """
    if nodes.is_empty:
        return []
    levels, met = [], table_of([np.array([references(np.array(0)), 0])], 2, budget)
    for level in range(depth - BRICK_HEIGHT):
        masks, pointers = new_table(1, budget), new_table(2, budget)
        for addresses, mirrors in map(_taken_apart, met.batches()):
            children = mirrored_children(nodes.children(level, addresses), mirrors)
            masks.append(child_masks(children)[:, None])
            pointers.append(children[children != 0].view(np.uint32).reshape(-1, 2))
        met, indices = numbered(pointers, budget)
        levels.append(table_of(_rows(masks, indices), 8, budget))
    bricks = (
        mirrored_bricks(nodes.bricks(depth - BRICK_HEIGHT, addresses), mirrors).view(np.uint32)
        for addresses, mirrors in map(_taken_apart, met.batches())
    )
    return [*levels, table_of(bricks, 2, budget)]


def _taken_apart(halves: Array) -> tuple[Array, Array]:
    found = halves.view(np.int64)[:, 0]
    return (found >> 3) - 1, found & 7


def _rows(masks: RowTable, indices: RowTable) -> Iterator[Array]:
    done = 0
    for batch in masks.batches():
        places = np.flatnonzero(np.unpackbits(batch.astype(np.uint8), bitorder="little"))
        rows = np.zeros(8 * len(batch), np.uint32)
        rows[places] = references(indices.read(slice(done, done + len(places)))[:, 0])
        done += len(places)
        yield rows
