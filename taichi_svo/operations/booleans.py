"""Unite, subtract and intersect two streams of chunks. In Morton order that is a merge.

A solid span is opened only where the other input has something smaller within it.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.assembly import Operation
from taichi_svo.core.channels import FRACTION, LABEL, ChannelValues
from taichi_svo.core.chunk import Chunk, joined_values
from taichi_svo.core.grid import BLOCK_HEIGHT, Cell
from taichi_svo.operations.kernels import booleans as kernels
from taichi_svo.operations.shifting import Borrow


class Overlay(NamedTuple):
    """The entries of two chunks together, each of which has all of an entry or none of it."""

    chunks: tuple[Chunk, Chunk]  # with their spans opened as far as that takes
    keys: Array
    spans: Array
    places: tuple[Array, Array]  # of each chunk's entries among these

    @classmethod
    def of(cls, first: Chunk, second: Chunk) -> "Overlay":
        while True:
            of_first, of_second = _spans_around(first, second), _spans_around(second, first)
            if not (of_first.any() or of_second.any()):
                break
            first = first.opened(of_first) if of_first.any() else first
            second = second.opened(of_second) if of_second.any() else second
        both = np.concatenate([first.keys, second.keys])
        order = np.argsort(both, kind="stable")  # This merges the two.
        starts, places = run_starts(both[order]), np.empty(len(both), np.intp)
        places[order] = np.arange(len(starts)).repeat(np.diff(starts, append=len(both)))
        spans = np.concatenate([first.spans, second.spans])[order[starts]]
        count = len(first.keys)
        return cls((first, second), both[order[starts]], spans, (places[:count], places[count:]))

    def spread(self, which: int, rows: Array) -> Array:
        """Return rows for all entries, given those for one chunk's. The others are zero."""
        result = np.zeros((len(self.keys), *rows.shape[1:]), rows.dtype)
        result[self.places[which]] = rows
        return result

    def masks(self) -> tuple[Array, Array]:
        return self.spread(0, self.chunks[0].masks), self.spread(1, self.chunks[1].masks)


def _spans_around(chunk: Chunk, other: Chunk) -> Array:
    """Flag a chunk's spans that hold a smaller entry of the other."""
    flags, spans = np.zeros(len(chunk.keys), bool), np.flatnonzero(chunk.spans)
    if len(other.keys):
        keys, heights = chunk.keys[spans], chunk.spans[spans].astype(np.int64)
        first = np.minimum(other.keys.searchsorted(keys), len(other.keys) - 1)
        is_within = (other.keys[first] - keys) >> (3 * heights) == 0
        flags[spans] = is_within & (other.spans[first] < heights)
    return flags


class Boolean:
    """In a union both inputs have the same channels, and the second wins, or the greater label.

    Otherwise the second has none, or only `FRACTION`. That channel is blended, not picked.
    """

    def __init__(
        self,
        operation: Operation,
        depth: int,
        max_voxels: int,
        borrow: Borrow | None = None,
        by_label: bool = False,
    ) -> None:
        """``borrow`` gives the device on which values are picked, if there are channels."""
        self._operation, self._max_voxels, self._borrow = operation, max_voxels, borrow
        self._by_label = by_label
        self._least_height = min(depth, BLOCK_HEIGHT)

    def chunks(self, first: Iterable[Chunk], second: Iterable[Chunk]) -> Iterator[Chunk]:
        keeps_alone = self._operation != "intersect", self._operation == "union"
        streams = [self._not_too_small(first), self._not_too_small(second)]
        waiting: tuple[list[Chunk], list[Chunk]] = [], []  # Each has its next chunk last.
        while True:
            for held, stream in zip(waiting, streams, strict=True):
                held += [] if held or (chunk := next(stream, None)) is None else [chunk]
            if not any(waiting):
                return
            cells = [held[-1].cell for held in waiting if held]
            if len(cells) == 2 and cells[0] == cells[1]:
                yield from self._combined(waiting[0].pop(), waiting[1].pop())
                continue
            # A cell that holds the other's is split, and one that lies before it stands alone.
            which = min((n for n in (0, 1) if waiting[n]), key=lambda n: _rank(waiting[n][-1].cell))
            chunk = waiting[which].pop()
            if (
                len(cells) == 2
                and cells[1 - which].first_key >> (3 * chunk.cell.height) == chunk.cell.key
            ):
                waiting[which].extend(list(chunk.children())[::-1])
            elif keeps_alone[which]:
                yield chunk

    def _not_too_small(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Join the chunks of one block, since a span cannot be cut down to a single brick."""

        def cell_of(chunk: Chunk) -> Cell:
            height = max(chunk.cell.height, self._least_height)
            return Cell(height, chunk.cell.first_key >> (3 * height))

        return (Chunk.joined(cell, list(group)) for cell, group in groupby(chunks, cell_of))

    def _combined(self, first: Chunk, second: Chunk) -> Iterator[Chunk]:
        # Each brick of one input may list eight of a span of the other.
        opened = sum(
            8 * 64 * len(a.keys)
            for a, b in ((first, second), (second, first))
            if b.channels and b.solid_spans is not None
        )
        if opened > 8 * self._max_voxels and first.cell.height > self._least_height:
            yield from self.chunks(first.children(), second.children())
            return
        overlay = Overlay.of(first, second)
        a, b = overlay.masks()
        masks = {"union": a | b, "subtract": a & ~b, "intersect": a & b}[self._operation]
        thins = self._operation == "subtract" and FRACTION in second.channels
        kept = np.flatnonzero(masks := np.where(overlay.spans == 0, a, masks) if thins else masks)
        chunk = Chunk.of_bricks(
            first.cell, overlay.keys[kept], masks[kept], None, overlay.spans[kept]
        )
        if first.channels and len(kept):
            self._add_values(chunk, overlay, kept)
        if thins and len(kept):
            chunk = chunk.only(chunk.channels[FRACTION] != kernels.GONE)
        yield from chunk.split(self._max_voxels)

    def _add_values(self, chunk: Chunk, overlay: Overlay, kept: Array) -> None:
        first, second = overlay.chunks
        sources = [first, second] if self._operation == "union" else [first]
        is_span, (a, b), count = chunk.spans > 0, overlay.masks(), chunk.listed_count
        firsts = first.rows_before()[:-1], first.listed_count + second.rows_before()[:-1]
        starts = [chunk.rows_before()[:-1], *(overlay.spread(n, firsts[n])[kept] for n in (0, 1))]
        values, listed = (
            joined_values([source.channels for source in sources]),
            np.flatnonzero(~is_span),
        )
        assert self._borrow is not None
        with self._borrow() as device:
            places = device.upload(np.column_stack(starts).astype(np.int32)[listed])

            def bricks(of_second: Array) -> kernels.Bricks:
                masks = np.column_stack([chunk.masks, a[kept], of_second[kept]])[listed]
                return kernels.Bricks(device.upload(masks), places, len(listed))

            rows = device.empty(count, np.int32)
            ranks = device.upload(values[LABEL].astype(np.int32)) if self._by_label else places
            device.launch(
                kernels.pick_rows,
                bricks(b * np.uint64(len(sources) - 1)),
                self._by_label,
                ranks,
                rows,
            )
            rows = device.download(rows, count, np.int32)
            channels = {c: found.take(rows, axis=0) for c, found in values.items()}
            if FRACTION in second.channels:
                shares = device.upload(
                    np.concatenate([c.channels[FRACTION] for c in overlay.chunks])
                )
                operation, blended = (
                    kernels.OPERATIONS.index(self._operation),
                    device.empty(count, np.float32),
                )
                device.launch(kernels.blend_shares, bricks(b), operation, shares, blended)
                channels[FRACTION] = device.download(blended, count, np.float32)
        chunk.channels, chunk.span_values = (
            channels,
            self._span_values(overlay, sources, kept[is_span]),
        )

    def _span_values(self, overlay: Overlay, sources: list[Chunk], kept: Array) -> ChannelValues:
        values, before = joined_values([source.span_values for source in sources]), 0
        rows = np.full(len(overlay.keys), -1)
        for source, places in zip(sources, overlay.places, strict=False):
            spans = places[source.spans > 0]
            own, earlier = before + np.arange(len(spans)), rows[spans]
            if self._by_label:
                own = np.where(
                    (earlier >= 0) & (values[LABEL][earlier] > values[LABEL][own]), earlier, own
                )
            rows[spans], before = own, before + len(spans)
        return {channel: found[rows[kept]] for channel, found in values.items()}


def _rank(cell: Cell) -> tuple[int, int]:
    return cell.first_key, -cell.height
