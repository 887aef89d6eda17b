"""Unite, subtract and intersect two streams of chunks. In Morton order that is a merge.

A solid span is opened only where the other input has something smaller within it.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.chunk import Chunk, joined_values
from taichi_svo.core.grid import BLOCK_HEIGHT, Cell
from taichi_svo.operations.kernels.booleans import pick_rows
from taichi_svo.operations.shifting import Borrow

Operation: TypeAlias = Literal["union", "subtract", "intersect"]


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
    """In a union both inputs have the same channels, and the second wins. Otherwise it has none."""

    def __init__(
        self, operation: Operation, depth: int, max_voxels: int, borrow: Borrow | None = None
    ) -> None:
        """``borrow`` gives the device on which values are picked, if there are channels."""
        self._operation, self._max_voxels, self._borrow = operation, max_voxels, borrow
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
        kept = np.flatnonzero(masks)
        chunk = Chunk.of_bricks(
            first.cell, overlay.keys[kept], masks[kept], None, overlay.spans[kept]
        )
        if first.channels and len(kept):
            self._add_values(chunk, overlay, kept)
        yield from chunk.split(self._max_voxels)

    def _add_values(self, chunk: Chunk, overlay: Overlay, kept: Array) -> None:
        first, second = overlay.chunks
        sources = [first, second] if second.channels else [first]
        is_span, (a, b) = chunk.spans > 0, overlay.masks()
        masks = np.column_stack([chunk.masks, a[kept], b[kept] * np.uint64(len(sources) - 1)])
        firsts = first.rows_before()[:-1], first.listed_count + second.rows_before()[:-1]
        starts = [chunk.rows_before()[:-1], *(overlay.spread(n, firsts[n])[kept] for n in (0, 1))]
        assert self._borrow is not None
        with self._borrow() as device:
            rows, listed = device.empty(chunk.listed_count, np.int32), np.flatnonzero(~is_span)
            places = device.upload(np.column_stack(starts).astype(np.int32)[listed])
            device.launch(pick_rows, device.upload(masks[listed]), places, len(listed), rows)
            rows = device.download(rows, chunk.listed_count, np.int32)
        span_rows, before = np.zeros(len(overlay.keys), np.intp), 0
        for source, places in zip(sources, overlay.places, strict=False):
            spans = places[source.spans > 0]
            span_rows[spans], before = before + np.arange(len(spans)), before + len(spans)
        listed_values = joined_values([source.channels for source in sources])
        span_values = joined_values([source.span_values for source in sources])
        chunk.channels = {c: values.take(rows, axis=0) for c, values in listed_values.items()}
        chunk.span_values = {c: v[span_rows[kept[is_span]]] for c, v in span_values.items()}


def _rank(cell: Cell) -> tuple[int, int]:
    return cell.first_key, -cell.height
