"""A channel as *runs* of equal values along the Morton order, which is how files keep it.

A solid span is then one run, or part of one, however large it is. So values can be written and
read at a cost that follows the surface.

    listed  listed  span of 512  listed
    a       b       b            c         ->   values a b c, lengths 1 513 1
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.channels import Channel
from taichi_svo.core.chunk import LEAST_SPAN_VOXELS, Chunk


class Runs(NamedTuple):
    values: Array
    lengths: Array  # They are uint64, since a full grid has 2**63 voxels.

    @classmethod
    def of_rows(cls, rows: Array) -> "Runs":
        return cls(rows, np.ones(len(rows), np.uint64))

    @classmethod
    def of(cls, chunk: Chunk, channel: Channel) -> "Runs":
        """Return a chunk's runs. Those on either side of a span are not yet joined to it."""
        listed, is_span = chunk.channels[channel], chunk.spans > 0
        places, is_first = chunk.rows_before()[:-1][is_span], _changes(listed)
        is_first[places[places < len(listed)]] = True
        starts = np.flatnonzero(is_first)
        lengths, at = np.diff(starts, append=len(listed)), starts.searchsorted(places)
        return cls(
            np.insert(listed.take(starts, axis=0), at, chunk.span_values[channel], axis=0),
            np.insert(lengths.astype(np.uint64), at, chunk.sizes()[is_span]),
        )

    def followed_by(self, later: "Runs") -> "Runs":
        return Runs(*map(np.concatenate, zip(self, later, strict=True)))

    def merged(self) -> "Runs":
        starts = np.flatnonzero(_changes(self.values))
        return Runs(self.values.take(starts, axis=0), np.add.reduceat(self.lengths, starts))


def _changes(rows: Array) -> Array:
    """Flag the rows whose bits differ from the last's, so that NaN is no exception and -0 stays."""
    bits = np.ascontiguousarray(rows).view(f"u{rows.itemsize}")
    is_first = np.zeros(len(bits), bool)
    for column in np.atleast_2d(bits.T):
        is_first[1:] |= column[1:] != column[:-1]
    is_first[:1] = True
    return is_first


class RunQueue:
    """Gives the chunks of a tree, one after another, their values of one channel."""

    def __init__(self, channel: Channel, batches: Iterator[Runs]) -> None:
        """Take ``batches`` that cover all voxels, or that raise an error if they end early."""
        self._channel, self._batches = channel, batches
        self._held = Runs.of_rows(channel.filled(0))

    def attached(self, chunk: Chunk, max_voxels: int) -> Iterator[Chunk]:
        """Yield the chunk with the channel, in parts if it would list too many voxels."""
        count, most = np.uint64(chunk.voxel_count), max(max_voxels, LEAST_SPAN_VOXELS)
        while self._held.lengths.sum() < count and len(self._held.lengths) <= most:
            self._held = self._held.followed_by(next(self._batches))
        values, ends = self._held.values, self._held.lengths[: most + 1].cumsum()
        last = int(ends.searchsorted(count))
        whole = None
        if last < len(ends):
            whole = _with_runs(chunk, self._channel, values, np.append(ends[:last], count), most)
        if whole is None:
            for child in chunk.children():
                yield from self.attached(child, max_voxels)
            return
        self._held = Runs(values[last:], np.append(ends[last] - count, self._held[1][last + 1 :]))
        yield from whole.split(max_voxels)


def _with_runs(
    chunk: Chunk, channel: Channel, values: Array, ends: Array, most: int
) -> Chunk | None:
    """Open each span that lies in several runs. Return None if that lists too many voxels."""
    while True:
        sizes, is_span = chunk.sizes(), chunk.spans > 0
        stops, sizes = sizes.cumsum()[is_span], sizes[is_span]
        first_runs = ends.searchsorted(stops - sizes, "right")
        is_mixed = np.zeros(len(is_span), bool)
        is_mixed[is_span] = ends[first_runs] < stops
        if not is_mixed.any():
            break
        if chunk.listed_count + LEAST_SPAN_VOXELS * (chunk.spans[is_mixed] == 1).sum() > most:
            return None
        chunk = chunk.opened(is_mixed)
    lengths = np.diff(ends, prepend=np.uint64(0))
    np.subtract.at(lengths, first_runs, sizes)  # What is left of each run is listed.
    listed = values[: len(ends)].repeat(lengths.astype(np.int64), axis=0)
    shared = {**chunk.span_values, channel: values[first_runs]}
    return replace(chunk, channels={**chunk.channels, channel: listed}, span_values=shared)
