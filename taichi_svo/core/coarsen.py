"""Pool voxels into the cells of a coarser level, each channel by its own rule."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs, run_starts
from taichi_svo.core.bricks import BRICK_BITS
from taichi_svo.core.channels import Channel, ChannelValues
from taichi_svo.core.chunk import Chunk, joined_values
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.mesh import unit_vectors

_MEANS = ("mean", "normalized mean")
_EXTREMES = {"least": np.minimum, "greatest": np.maximum}


@dataclass
class Pool:
    """Values on their way into cells. A key may repeat until the pool is `merged`."""

    keys: Array  # the cells' keys, ascending
    counts: Array | None  # the number of voxels behind each row; None for one each
    partial: ChannelValues  # for a mean, the sum over those voxels; otherwise their value so far

    @staticmethod
    def joined(pools: Sequence["Pool"]) -> "Pool":
        """Concatenate pools, which must all have counts."""
        return Pool(
            np.concatenate([pool.keys for pool in pools]),
            np.concatenate([pool.counts for pool in pools if pool.counts is not None]),
            joined_values([pool.partial for pool in pools]),
        )

    def taken(self, order: Array) -> "Pool":
        counts = None if self.counts is None else self.counts[order]
        return Pool(self.keys[order], counts, {c: v[order] for c, v in self.partial.items()})

    def merged(self) -> "Pool":
        """Return a pool with one row for each cell."""
        starts = run_starts(self.keys)
        if self.counts is None:
            counts = np.diff(starts, append=len(self.keys)).astype(np.float64)
        else:
            counts = np.add.reduceat(self.counts, starts)
        partial = {c: _reduced(c, values, starts) for c, values in self.partial.items()}
        return Pool(self.keys[starts], counts, partial)

    def values(self) -> ChannelValues:
        """Return the cells' values. The pool must have been merged."""
        assert self.counts is not None
        return {c: _finished(c, values, self.counts) for c, values in self.partial.items()}


def _reduced(channel: Channel, values: Array, starts: Array) -> Array:
    if channel.coarsening in _MEANS:
        return np.add.reduceat(values, starts, dtype=np.float64)
    if channel.coarsening in _EXTREMES:
        return _EXTREMES[channel.coarsening].reduceat(values, starts)
    return values.take(starts, axis=0)


def _finished(channel: Channel, partial: Array, counts: Array) -> Array:
    if channel.coarsening == "normalized mean":
        partial = unit_vectors(partial)
    elif channel.coarsening == "mean":
        partial = (partial.T / counts).T
        partial = partial if issubclass(channel.dtype, np.floating) else np.rint(partial)
    return partial.astype(channel.dtype, copy=False)


def coarsened_chunks(
    chunks: Iterable[Chunk], depth: int, dropped: int, channels: Sequence[Channel]
) -> Iterator[Chunk]:
    """Drop the last levels of some chunks, whose grid is then ``depth`` deep."""

    def coarse_cell(chunk: Chunk) -> Cell:
        """Return the chunk's cell in the coarse grid, where several may share one brick."""
        height = max(chunk.cell.height - dropped, min(BRICK_HEIGHT, depth))
        return Cell(height, chunk.cell.first_key >> (3 * (height + dropped)))

    for cell, group in groupby(chunks, coarse_cell):
        pools, span_keys, spans, values = [], [], [], []
        for chunk in group:
            pools.append(_pool_of(chunk, dropped, channels))
            lasting = chunk.spans > dropped  # These are still larger than a brick.
            span_keys.append(chunk.keys[lasting] >> (3 * dropped))
            spans.append(chunk.spans[lasting] - dropped)
            values.append({c: chunk.span_values[c][lasting[chunk.spans > 0]] for c in channels})
        pool = Pool.joined(pools).merged()
        listed = Chunk.of_voxels(cell, pool.keys, pool.values())
        firsts = np.concatenate(span_keys)
        yield listed.with_spans(firsts, np.concatenate(spans), joined_values(values))


def _pool_of(chunk: Chunk, dropped: int, channels: Sequence[Channel]) -> Pool:
    """Pool a chunk into coarse cells, leaving out the spans that stay larger than a brick."""
    shift, spans = 3 * dropped, chunk.spans
    # Without channels only the cells matter, and any voxel of a brick tells which.
    needs_voxels = channels or dropped < BRICK_HEIGHT
    keys = chunk.voxel_keys() if needs_voxels else chunk.keys[spans == 0] << BRICK_BITS
    pool = Pool(keys, None, {c: chunk.channels[c] for c in channels})
    if (ending := (spans > 0) & (spans <= dropped)).any():
        # A span that shrinks to a brick or less becomes 1 to 64 listed cells.
        heights = spans[ending].astype(np.int64) + BRICK_HEIGHT
        cells = 8 ** np.maximum(heights - dropped, 0)
        firsts = (chunk.keys[ending] << BRICK_BITS).repeat(cells) + (ranks_in_runs(cells) << shift)
        counts = np.repeat(8.0**heights / cells, cells)
        rows = {c: chunk.span_values[c][ending[spans > 0]].repeat(cells, axis=0) for c in channels}
        sums = {c: (v.T * counts).T if c.coarsening in _MEANS else v for c, v in rows.items()}
        listed = Pool(keys, np.ones(len(keys)), pool.partial)
        pool = Pool.joined([listed, Pool(firsts, counts, sums)])
        pool = pool.taken(np.argsort(pool.keys))
    return Pool(pool.keys >> shift, pool.counts, pool.partial).merged()
