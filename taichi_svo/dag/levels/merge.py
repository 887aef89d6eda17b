"""Merge the equal nodes of each level, from the bricks up; if asked, mirror images too."""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.dag.levels.kernels import canonical_bricks, canonical_nodes
from taichi_svo.dag.levels.tables import (
    Levels,
    children_in,
    looked_up,
    new_table,
    numbered,
    references,
    table_of,
)
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.storage.row_table import RowTable


def merged(levels: Levels, budget: Budget, mirroring: Device | None = None) -> Levels:
    """Merge equal nodes, in order of first appearance. This empties the mirror-free ``levels``."""
    result: Levels = []
    below: RowTable | None = None  # It has a reference and a symmetry word for each row below.
    scratch = Scratch(mirroring) if mirroring else None
    while levels:
        level = levels.pop()
        forms, findings = new_table(level.width, budget), new_table(2, budget)
        for rows in level.batches():
            if scratch and levels:  # The root must not be mirrored.
                least, found = _canonical(scratch, rows, below)
            else:
                least = rows if below is None else looked_up(below, rows)[..., 0]
                found = np.zeros((len(rows), 2))
            forms.append(least)
            findings.append(found)
        distinct, indices = numbered(forms, budget, scratch)
        pairs = zip(indices.batches(), findings.batches(), strict=True)
        below = table_of(
            (np.column_stack([references(i[:, 0], f[:, 0]), f[:, 1]]) for i, f in pairs), 2, budget
        )
        result.insert(0, distinct)
    return result


def _canonical(scratch: Scratch, nodes: Array, below: RowTable | None) -> tuple[Array, Array]:
    """Return the canonical forms and findings of (n, 2) bricks, or of (n, 8) references."""
    device, count = scratch.device, len(nodes)
    findings = scratch.ints("findings", 2 * count)
    least: Array
    device.guard.check()
    if below is None:
        bricks = scratch.get("least bricks", count, np.uint64)
        given = scratch.upload("bricks", nodes.view(np.uint64))
        device.launch(canonical_bricks, given, count, bricks, findings)
        least = device.download(bricks, count, np.uint64)
    else:
        rows = scratch.ints("least rows", 8 * count)
        children, room = children_in(below, nodes, scratch), scratch.ints("children", 16 * count)
        device.launch(canonical_nodes, children, count, room, rows, findings)
        least = device.download(rows, 8 * count, np.int32)
    found = device.download(findings, 2 * count, np.int32)
    return least.view(np.uint32).reshape(count, -1), found.view(np.uint32).reshape(count, 2)
