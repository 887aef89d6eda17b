"""Fill whatever a flood from outside the grid cannot reach, stepping across voxel faces.

A *node* has 4 x 4 x 4 cells, so one word says which are empty. At level 0 it is a brick and they
are voxels, at level 1 it is a block and they are bricks, and so on up. Only what holds a voxel is a
node, so all empty space is cut into *pieces*, of which there are about two for each surface brick:

    +-------+---+---+     a is a piece at level 1, and b, c and d are pieces at level 0.
    |       |b#c|   |
    |   a   +-#-+   |     1. Each *batch*, a stretch of the Morton order, links its own pieces.
    |       |d#c|   |     2. The pieces at the batches' borders, their *skins*, are linked in turn.
    +-------+---+---+     3. Each batch fills its pieces that are not linked to the outside.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, halves, run_starts
from taichi_svo.core.bricks import BRICK_BITS, FULL_BRICK, end_bricks, split_by_child, unpack_bricks
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell, Grid
from taichi_svo.kernels import forest
from taichi_svo.operations.kernels import flood as kernels
from taichi_svo.operations.kernels.flood import LEVEL_SHIFT, OUTSIDE
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.runtime.steps import Resources, StepRunner, shared_out
from taichi_svo.storage.spool import Stored
from taichi_svo.storage.spooled_tree import StoredChunk
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in

KERNEL_MODULES = [forest.__name__, kernels.__name__]

_ENCLOSED = -1  # the label of a piece that is cut off within its own batch
_CELLS_OF_SPAN = np.array([1, 255, FULL_BRICK], np.uint64)  # by its levels above a node's cells


class Walls(NamedTuple):
    """A chunk without channels. With ``shut``, which has six masks each, entries may be empty."""

    chunk: StoredChunk
    shut: Stored | None = None

    def shut_masks(self) -> Array:
        return self.shut.load() if self.shut else np.zeros((len(self.chunk.keys), 6), np.uint64)


class _Batch(NamedTuple):
    walls: Sequence[Walls]
    start: int  # in bricks
    stop: int

    @property
    def has_gates(self) -> bool:
        return any(walls.shut for walls in self.walls)

    def chunk(self) -> Chunk:
        return Chunk.joined(Cell(0), [walls.chunk.load() for walls in self.walls])


class _Labelled(NamedTuple):
    """A batch's pieces, as columns. Its own labels count from 1, for the sets in its skin."""

    batch: _Batch
    unreached: Sequence[Stored]  # keys, masks and labels
    skin: Sequence[Stored]  # keys, masks, gates and labels
    label_count: int


def filled(runner: StepRunner, voxels: StoredVoxels, budget: Budget) -> StoredVoxels:
    return flooded(runner, voxels.grid, list(map(Walls, voxels.stored)), budget)


def flooded(runner: StepRunner, grid: Grid, walls: Sequence[Walls], budget: Budget) -> StoredVoxels:
    top = (grid.depth - 1) // 2
    labelled = shared_out(runner, partial(_labelled, top), _batches(walls, top, budget))
    are_enclosed = runner.result(runner.submit(partial(_link_skins, top, labelled)))
    ready = list(zip(labelled, are_enclosed, strict=True))
    return StoredVoxels(grid, shared_out(runner, partial(_resolved, grid.depth), ready))


def _batches(walls: Sequence[Walls], top: int, budget: Budget) -> list[_Batch]:
    sizes = np.cumsum([0] + [len(part.chunk.keys) for part in walls])[:-1]
    firsts = run_starts(sizes // budget.batch_triangles).tolist()
    starts = [0, *(walls[n].chunk.cell.first_key >> BRICK_BITS for n in firsts[1:]), 64**top]
    parts = map(slice, firsts, [*firsts[1:], None])
    return [_Batch(walls[part], *starts[n : n + 2]) for n, part in enumerate(parts)]


def _nodes(chunk: Chunk, batch: _Batch, top: int) -> Iterator[tuple[Array, Array]]:
    """Yield the keys and the batch's own empty cells of the nodes, for each level above bricks."""
    ends = [batch.stop] * (batch.stop < 64**top)  # What follows is taken for a wall.
    keys, spans = np.append(chunk.keys, np.array(ends, int)), np.pad(chunk.spans, (0, len(ends)))
    for level in range(1, top + 1):
        shift = 6 * (level - 1)
        cells = _CELLS_OF_SPAN.take(spans - shift // 3, mode="clip")
        firsts = run_starts(keys >> (shift + 6))
        taken = np.bitwise_or.reduceat(cells << (keys >> shift & 63).astype(np.uint64), firsts)
        keys, spans = keys[firsts], spans[firsts]
        nodes = keys >> (shift + 6)
        for end in (0, -1):
            corners = (64 * nodes[end] + np.arange(64)) << shift
            is_foreign = (corners < batch.start) | (corners >= batch.stop)
            taken[end] |= np.packbits(is_foreign, bitorder="little").view(np.uint64)[0]
        yield nodes | level << LEVEL_SHIFT, ~taken


def _labelled(top: int, batches: Sequence[_Batch], resources: Resources) -> Iterator[_Labelled]:
    device, scratch = resources.device, Scratch(resources.device)
    put = partial(Stored.put, resources.spool)
    for batch in batches:
        pieces = _pieces_of(scratch, batch, top)
        count = pieces.count
        sets, own = forest.Forest(device, count + 1, resources.budget), np.arange(1, count + 1)
        skin = _link(scratch, pieces, own, sets, top, batch.start, batch.stop)
        roots = sets.roots()[1:]
        open_roots = np.union1d(roots[skin], [OUTSIDE])
        numbers = np.full(count + 1, _ENCLOSED, np.int32)
        numbers[open_roots] = np.arange(len(open_roots))
        keys = device.download(pieces.keys, count, np.int64)
        masks = device.download(pieces.masks, count, np.uint64)
        gates = device.download(pieces.gates, 3 * count, np.uint64).reshape(-1, 3)
        unreached = np.flatnonzero(roots != OUTSIDE)
        yield _Labelled(
            batch,
            [put(keys[unreached]), put(masks[unreached]), put(numbers[roots[unreached]])],
            [put(keys[skin]), put(masks[skin]), put(gates[skin]), put(numbers[roots[skin]])],
            len(open_roots) - 1,
        )


def _pieces_of(scratch: Scratch, batch: _Batch, top: int) -> kernels.Pieces:
    chunk, shut = batch.chunk(), np.empty((0, 6), np.uint64)
    bricks = np.flatnonzero(chunk.masks != FULL_BRICK)
    if batch.has_gates:
        shut = np.concatenate([walls.shut_masks() for walls in batch.walls])[bricks]
    levels = [(chunk.keys[bricks], ~chunk.masks[bricks]), *_nodes(chunk, batch, top)]
    keys, empty = map(np.concatenate, zip(*levels, strict=True))
    nodes = scratch.upload("nodes", keys), scratch.upload("empty", empty), len(keys)
    starts, on_device = scratch.ints("starts", len(keys) + 1), scratch.upload("shut", shut)

    def find(count: int, writing: bool) -> kernels.Pieces:
        pieces = kernels.Pieces(
            scratch.get("keys", count, np.int64),
            scratch.get("masks", count, np.uint64),
            scratch.get("gates", 3 * count, np.uint64),
            count,
        )
        launch = scratch.device.launch
        launch(kernels.find_pieces, *nodes, on_device, len(shut), starts, writing, pieces)
        return pieces

    find(0, writing=False)
    return find(scratch.scan(starts, len(keys)).total, writing=True)


def _link(
    scratch: Scratch,
    pieces: kernels.Pieces,
    labels: Array,
    sets: forest.Forest,
    top: int,
    start: int,
    stop: int,
) -> Array:
    """Unite the labels of pieces that touch, and return the places of those in the skin."""
    on_device = scratch.upload("labels", labels.astype(np.int32))
    flags = scratch.filled("in skin", pieces.count, 0)
    linking = kernels.Linking(
        pieces, halves(start), halves(stop), top, on_device, sets.parents, flags
    )
    scratch.device.launch(kernels.link_pieces, linking)
    return np.flatnonzero(scratch.device.download(flags, pieces.count, np.int32))


def _link_skins(top: int, batches: Sequence[_Labelled], resources: Resources) -> list[Array]:
    """Flag each batch's labels that are enclosed. Only the skin of all batches so far is held."""
    scratch, counts = Scratch(resources.device), [batch.label_count for batch in batches]
    offsets = np.cumsum([0, *counts])
    sets = forest.Forest(resources.device, 1 + sum(counts), resources.budget)
    held: list[list[Array]] = []
    for labelled, offset in zip(batches, offsets, strict=False):
        *geometry, labels = (column.load() for column in labelled.skin)
        held.append([*geometry, np.where(labels == OUTSIDE, OUTSIDE, labels + offset)])
        # Linking waits until the new pieces outnumber the old, so none is linked very often.
        if sum(len(part[0]) for part in held) > 2 * len(held[0][0]) or labelled is batches[-1]:
            columns = [np.concatenate(column) for column in zip(*held, strict=True)]
            order = np.argsort(columns[0], kind="stable")
            keys, masks, gates, labels = (column[order] for column in columns)
            arrays = scratch.upload("keys", keys), scratch.upload("masks", masks)
            pieces = kernels.Pieces(*arrays, scratch.upload("gates", gates), len(keys))
            skin = _link(scratch, pieces, labels, sets, top, 0, labelled.batch.stop)
            held = [[column[skin] for column in (keys, masks, gates, labels)]]
    is_enclosed = sets.roots()[1:] != OUTSIDE
    # The last flag of each answers for `_ENCLOSED`.
    parts = np.split(is_enclosed, offsets[1:-1])[: len(batches)]
    return [np.concatenate([[False], flags, [True]]) for flags in parts]


def _resolved(
    depth: int, batches: Sequence[tuple[_Labelled, Array]], resources: Resources
) -> Iterator[StoredChunk]:
    for labelled, is_enclosed in batches:
        keys, masks, labels = (column.load() for column in labelled.unreached)
        chosen, batch = is_enclosed[labels], labelled.batch
        if not (chosen.any() or batch.has_gates):
            yield from (walls.chunk for walls in batch.walls)
            continue
        entries = _with_pieces(batch.chunk(), keys[chosen], masks[chosen])
        yield from stored_in(resources.spool, _in_cells(Cell(depth), batch, *entries))


def _with_pieces(chunk: Chunk, keys: Array, masks: Array) -> tuple[Array, Array, Array]:
    """Return the keys, masks and spans of a chunk's entries and of these pieces together."""
    firsts = run_starts(keys)
    keys, masks = keys[firsts], np.bitwise_or.reduceat(masks, firsts)
    levels, own = keys >> LEVEL_SHIFT, chunk.masks.copy()
    own[chunk.keys.searchsorted(keys[levels == 0])] |= masks[levels == 0]
    parts = [(chunk.keys[own != 0], own[own != 0], chunk.spans[own != 0])]
    for level in range(1, int(levels.max(initial=0)) + 1):
        cells = unpack_bricks(
            keys[levels == level] - (level << LEVEL_SHIFT), masks[levels == level]
        )
        spans = np.full(len(cells), 2 * (level - 1), np.int32)
        parts.append((cells << (6 * (level - 1)), np.full(len(cells), FULL_BRICK), spans))
    keys, masks, spans = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(keys, kind="stable")  # This merges the sorted parts.
    return keys[order], masks[order], spans[order]


def _in_cells(
    cell: Cell, batch: _Batch, keys: Array, masks: Array, spans: Array
) -> Iterator[Chunk]:
    """Cut entries into chunks whose cells no other batch has a share in."""
    first, last = end_bricks(cell)
    if len(keys) and batch.start <= first and last < batch.stop:
        yield Chunk.of_bricks(cell, keys, masks, solid_spans=spans)
    elif len(keys):
        for child, part in split_by_child(cell, keys, BRICK_HEIGHT):
            yield from _in_cells(child, batch, keys[part], masks[part], spans[part])
