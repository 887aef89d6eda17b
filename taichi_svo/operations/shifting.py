"""Move a tree by any number of voxels, at a cost that follows its surface.

An output cell lies in at most eight input cells of its own size:

    +-------+-------+     If all are empty, so is the output cell. If all are solid, with the same
    |   +---|---+   |     values, it is a solid span. Otherwise its children are tried, down to a
    +---|---+---|---+     partition. There the kernels do the same for each block, and put the
    |   +---|---+   |     bricks of the blocks that remain together from eight of the input's.
    +-------+-------+
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.bricks import BRICK_BITS
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import ChannelValues
from taichi_svo.core.chunk import Chunk, joined_values
from taichi_svo.core.grid import BLOCK_HEIGHT, BRICK_HEIGHT, PARTITION_HEIGHT, Cell, Grid
from taichi_svo.operations.kernels import shifting as kernels
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spooled_tree import SpooledTree, StoredChunk
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in
from taichi_svo.voxelize.kernels.inputs import BlockTable

Borrow = Callable[[], AbstractContextManager[Device]]
Around = list[tuple[int, Cell, Sequence[StoredChunk]]]  # each input cell's octant and chunks
_BLOCK_SPAN = BLOCK_HEIGHT - BRICK_HEIGHT


class ShiftedVoxels:
    """A `VoxelSource` whose voxel v is the tree's ``v + low``. Its grid has a block at least."""

    def __init__(
        self, tree: SpooledTree, low: Array, grid: Grid, budget: Budget, borrow: Borrow
    ) -> None:
        self.layout, self.files = replace(tree.layout, grid=grid), tree.files
        self._low, self._budget, self._borrow = low, budget, borrow
        stored: list[StoredChunk] = []
        for chunk in tree.stored:
            is_tall = chunk.cell.height > PARTITION_HEIGHT
            stored += stored_in(tree.spool, [chunk.load()]) if is_tall else [chunk]
        self._voxels = StoredVoxels(tree.layout.grid, stored)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        for cell, around in output_cells(self._voxels, self._low, self.layout.grid, self._budget):
            if (full := as_span(cell, around)) is not None:
                yield full
                continue
            with self._borrow() as device:
                yield from Shift(device, cell, around, self._low).chunks(max_voxels)


def output_cells(
    voxels: StoredVoxels, low: Array, grid: Grid, budget: Budget, reach: int = 0
) -> Iterator[tuple[Cell, Around]]:
    """Yield the cells of ``grid`` that are one span or can be made at once, with their inputs."""
    pending = [Cell(grid.depth)]
    while pending:
        cell = pending.pop()
        around = _around(voxels, cell, low, reach)
        size = sum(stored.size for _, _, overlapping in around for stored in overlapping)
        fits = 8 * size <= budget.total and cell.height <= PARTITION_HEIGHT
        if size and (fits or cell.height == BLOCK_HEIGHT or as_span(cell, around) is not None):
            yield cell, around
        elif size:
            pending += filter(grid.meets, cell.children()[::-1])


def _around(voxels: StoredVoxels, cell: Cell, low: Array, reach: int) -> Around:
    width, found = 1 << cell.height, []
    lowest, offset = np.divmod(low + cell.corner, width)
    for octant, step in enumerate(morton.decode(np.arange(8))):
        if (step <= offset + reach).all():  # Without an offset, the second cell is not reached.
            place = lowest + step
            other = Cell(cell.height, int(morton.encode(place)))
            is_within = place.min() >= 0 and place.max() * width < voxels.grid.size
            found.append((octant, other, voxels.overlapping(other) if is_within else []))
    return found


def as_span(cell: Cell, around: Around) -> Chunk | None:
    """Return the output cell if one span covers each input cell, and all have equal values."""
    covering = [found[0] for _, _, found in around if len(found) == 1]
    are_spans = (len(s.keys) == 1 and s.voxel_count >= 8**cell.height for s in covering)
    if len(covering) < len(around) or not all(are_spans):
        return None
    chunks = [stored.load() for stored in covering]
    kinds, values = _distinct(joined_values([chunk.span_values for chunk in chunks]), len(chunks))
    full = replace(Chunk.full(cell), channels=chunks[0].channels, span_values=values)
    return None if kinds.any() else full


def _joined(height: int, around: Around) -> Chunk:
    """Return the input cells as one chunk at the origin, with no span smaller than a block."""
    pieces = []
    for octant, cell, overlapping in around:
        move = (Cell(height, octant).first_key - cell.first_key) >> BRICK_BITS
        for piece in map(StoredChunk.load, overlapping):
            piece = piece.within(cell) if piece.cell.height > height else piece
            pieces.append(replace(piece, keys=piece.keys + move))
    whole = Chunk.joined(Cell(height + 1), pieces)
    return whole.opened(is_small) if (is_small := whole.spans == 1).any() else whole


def _distinct(values: ChannelValues, count: int) -> tuple[Array, ChannelValues]:
    """Number the distinct rows from 0. Return each row's number, and the distinct ones."""
    if not (values and count):
        return np.zeros(count, np.int32), values
    columns = [np.ascontiguousarray(v).reshape(count, -1).view(np.uint8) for v in values.values()]
    rows = (joined := np.hstack(columns)).view(f"S{joined.shape[1]}")[:, 0]
    starts = run_starts(rows)  # Most neighbours are equal, and need not be sorted.
    _, firsts, numbers = np.unique(rows[starts], return_index=True, return_inverse=True)
    distinct = {channel: v[starts[firsts]] for channel, v in values.items()}
    return numbers.repeat(np.diff(starts, append=count)), distinct


class Shift:
    """The kernels' work for one output cell. Their keys count from that cell's first brick."""

    reach = 0

    def __init__(self, device: Device, cell: Cell, around: Around, low: Array) -> None:
        source, offset = _joined(cell.height, around), tuple((low % 2**cell.height).tolist())
        self._device, self._cell, self._source, is_span = device, cell, source, source.spans > 0
        numbers, self._solid_values = _distinct(source.span_values, int(is_span.sum()))
        kinds = np.full(len(is_span), kernels.LISTED, np.int32)
        kinds[is_span] = 1 + numbers
        blocks = 8 ** (source.cell.height - BLOCK_HEIGHT)
        table = BlockTable(
            occupied=device.empty(blocks, np.uint64),
            brick_starts=device.empty(blocks, np.int32),
            masks=device.upload(source.masks),
            voxel_starts=device.upload(_starts(source) if source.channels else kinds[:1]),
        )
        block_kinds = device.fill(device.empty(blocks, np.int32), blocks, kernels.EMPTY)
        self._around = kernels.Surroundings(table, block_kinds, offset, self.reach)
        found = device.empty(blocks // 8, np.int32)
        device.launch(
            kernels.classify_blocks,
            keys=device.upload(source.keys),
            spans=device.upload(source.spans),
            kinds=device.upload(kinds),
            count=len(kinds),
            around=self._around,
            blocks=blocks // 8,
            found=found,
        )
        self._kinds = device.download(found, blocks // 8, np.int32)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        cell, first = self._cell, self._cell.first_key >> BRICK_BITS
        listed = np.flatnonzero(self._kinds == kernels.LISTED).astype(np.int32)
        masks = self._masks_of(listed)
        places, solid = np.flatnonzero(masks), np.flatnonzero(self._kinds > 0)
        keys = 64 * listed[places >> 6] + (places & 63) + first
        bricks = Chunk.of_bricks(cell, keys, masks[places])
        whole = bricks.with_spans(first + 64 * solid, np.full(len(solid), _BLOCK_SPAN))
        values = joined_values([self._source.channels, self._solid_values])
        for part in whole.split(max_voxels):
            yield self._with_values(part, first, values) if values else part

    def _masks_of(self, blocks: Array) -> Array:
        """Return the 64 masks of each of these output blocks."""
        device, masks = self._device, self._device.empty(64 * len(blocks), np.uint64)
        device.launch(kernels.shift_bricks, self._around, device.upload(blocks), len(blocks), masks)
        return device.download(masks, 64 * len(blocks), np.uint64)

    def _with_values(self, part: Chunk, first: int, values: ChannelValues) -> Chunk:
        device, is_listed, count = self._device, part.spans == 0, part.listed_count
        rows = device.empty(count, np.int32)
        device.launch(
            kernels.find_rows,
            around=self._around,
            keys=device.upload(part.keys[is_listed] - first),
            masks=device.upload(part.masks[is_listed]),
            starts=device.upload(_starts(part)[is_listed]),
            count=int(is_listed.sum()),
            listed=self._source.listed_count,
            rows=rows,
        )
        rows = device.download(rows, count, np.int32)
        numbers = self._kinds[(part.keys[~is_listed] - first) >> 6] - 1
        channels = {channel: v.take(rows, axis=0) for channel, v in values.items()}
        shared = {channel: v[numbers] for channel, v in self._solid_values.items()}
        return replace(part, channels=channels, span_values=shared)


def _starts(chunk: Chunk) -> Array:
    return chunk.rows_before()[:-1].astype(np.int32)
