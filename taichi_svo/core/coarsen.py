"""Pool voxels into the cells of a coarser level, each channel by its own rule."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs, run_starts
from taichi_svo.core.bricks import BRICK_BITS, FULL_BRICK
from taichi_svo.core.channels import Channel, ChannelValues, Coarsening
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.mesh import unit_vectors

_MEANS = (Coarsening.MEAN, Coarsening.NORMALIZED_MEAN)


@dataclass
class Pool:
    """Values on their way into cells. A key may repeat until the pool is `merged`."""

    keys: Array  # of the cells, ascending
    counts: Array | None  # of the voxels behind each row; None for one each
    partial: ChannelValues  # for a mean, the sum over those voxels; otherwise their value so far

    @staticmethod
    def joined(pools: Sequence["Pool"]) -> "Pool":
        """Of merged pools."""
        channels = pools[0].partial
        return Pool(
            np.concatenate([pool.keys for pool in pools]),
            np.concatenate([pool.counts for pool in pools if pool.counts is not None]),
            {c: np.concatenate([pool.partial[c] for pool in pools]) for c in channels},
        )

    def taken(self, order: Array) -> "Pool":
        counts = None if self.counts is None else self.counts[order]
        return Pool(self.keys[order], counts, {c: v[order] for c, v in self.partial.items()})

    def merged(self) -> "Pool":
        """One row for each cell."""
        starts = run_starts(self.keys)
        if self.counts is None:
            counts = np.diff(starts, append=len(self.keys)).astype(np.float64)
        else:
            counts = np.add.reduceat(self.counts, starts)
        partial = {c: _reduced(c, values, starts) for c, values in self.partial.items()}
        return Pool(self.keys[starts], counts, partial)

    def values(self) -> ChannelValues:
        """The cells' values, of a merged pool."""
        assert self.counts is not None
        return {c: _finished(c, values, self.counts) for c, values in self.partial.items()}


def _reduced(channel: Channel, values: Array, starts: Array) -> Array:
    if channel.coarsening in _MEANS:
        return np.add.reduceat(values, starts, dtype=np.float64)
    if channel.coarsening is Coarsening.LEAST:
        return np.minimum.reduceat(values, starts)
    return values.take(starts, axis=0)


def _finished(channel: Channel, partial: Array, counts: Array) -> Array:
    if channel.coarsening is Coarsening.NORMALIZED_MEAN:
        partial = unit_vectors(partial)
    elif channel.coarsening is Coarsening.MEAN:
        partial = (partial.T / counts).T
        partial = partial if issubclass(channel.dtype, np.floating) else np.rint(partial)
    return partial.astype(channel.dtype, copy=False)


def coarsened_chunks(
    chunks: Iterable[Chunk], depth: int, dropped: int, channels: Sequence[Channel]
) -> Iterator[Chunk]:
    """Chunks without their last ``dropped`` levels, in a grid that is then ``depth`` deep."""

    def coarse_cell(chunk: Chunk) -> Cell:
        """Several small chunks may fall into one brick of the coarse grid."""
        height = max(chunk.cell.height - dropped, min(BRICK_HEIGHT, depth))
        return Cell(height, chunk.cell.first_key >> (3 * (height + dropped)))

    for cell, group in groupby(chunks, coarse_cell):
        pools, span_keys, spans = [], [], []
        for chunk in group:
            pools.append(_pool_of(chunk, dropped, channels))
            if chunk.solid_spans is not None:
                lasting = chunk.solid_spans > dropped  # these are still larger than a brick
                span_keys.append(chunk.keys[lasting] >> (3 * dropped))
                spans.append(chunk.solid_spans[lasting] - dropped)
        pool = Pool.joined(pools).merged()
        listed = Chunk.of_voxels(cell, pool.keys, pool.values())
        yield _with_spans(listed, span_keys, spans) if any(map(len, spans)) else listed


def _pool_of(chunk: Chunk, dropped: int, channels: Sequence[Channel]) -> Pool:
    """All of a chunk but its lasting spans, merged."""
    shift = 3 * dropped
    if not channels and dropped >= BRICK_HEIGHT and chunk.solid_spans is None:
        # Only the cells matter, and any voxel of a brick tells which.
        return Pool(chunk.keys >> (shift - BRICK_BITS), None, {}).merged()
    pool = Pool(chunk.voxel_keys() >> shift, None, {c: chunk.channels[c] for c in channels})
    if chunk.solid_spans is None:
        return pool.merged()

    # A span that shrinks to a brick or less becomes 1 to 64 listed cells, of fill values.
    ending = (chunk.solid_spans > 0) & (chunk.solid_spans <= dropped)
    heights = chunk.solid_spans[ending].astype(np.int64) + BRICK_HEIGHT
    cells = 8 ** np.maximum(heights - dropped, 0)
    first_voxels = np.repeat(chunk.keys[ending] << BRICK_BITS, cells) + (
        ranks_in_runs(cells) << shift
    )
    counts = np.repeat(8.0**heights / cells, cells)
    fills = {c: c.filled(len(counts)) for c in channels}
    sums = {c: (v.T * counts).T if c.coarsening in _MEANS else v for c, v in fills.items()}
    pool = Pool(chunk.voxel_keys(), np.ones(len(pool.keys)), pool.partial)
    pool = Pool.joined([pool, Pool(first_voxels, counts, sums)])
    pool = pool.taken(np.argsort(pool.keys))
    return Pool(pool.keys >> shift, pool.counts, pool.partial).merged()


def _with_spans(listed: Chunk, span_keys: list[Array], spans: list[Array]) -> Chunk:
    keys = np.concatenate([listed.keys, *span_keys])
    masks = np.concatenate([listed.masks, np.full(len(keys) - len(listed.keys), FULL_BRICK)])
    all_spans = np.concatenate([np.zeros(len(listed.keys), np.int32), *spans])
    order = np.argsort(keys)
    return Chunk.of_bricks(
        listed.cell, keys[order], masks[order], listed.channels, all_spans[order]
    )
