"""Unite, subtract and intersect two streams of chunks. In Morton order that is a merge.

A solid span is opened only where the other input has something smaller within it.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array, run_starts
from taichi_svo.core.assembly import Operation
from taichi_svo.core.channels import FRACTION, LABEL, Channel, ChannelValues
from taichi_svo.core.chunk import Chunk, joined_values
from taichi_svo.core.grid import BLOCK_HEIGHT, Cell
from taichi_svo.operations.kernels import booleans as kernels
from taichi_svo.operations.kernels import labels as label_kernels
from taichi_svo.operations.shifting import Borrow
from taichi_svo.runtime.device import Device


class Overlay(NamedTuple):
    """The entries of two chunks together, each of which has all of an entry or none of it."""

    chunks: tuple[Chunk, Chunk]
    keys: Array
    spans: Array
    # For each chunk, which of these entries it has, and the entries of its own that hold them.
    places: tuple[Array, Array]
    origins: tuple[Array, Array]

    @classmethod
    def of(cls, first: Chunk, second: Chunk) -> "Overlay":
        bare = [chunk.with_channels(()) for chunk in (first, second)]
        origins = [np.arange(len(chunk.keys)) for chunk in bare]
        while any(map(np.any, flags := [_spans_around(*bare), _spans_around(*bare[::-1])])):
            for which, opens in enumerate(flags):
                if opens.any():
                    bare[which] = bare[which].opened(opens)
                    origins[which] = origins[which].repeat(1 + 7 * opens)
        both = np.concatenate([chunk.keys for chunk in bare])
        order = np.argsort(both, kind="stable")  # This merges the two.
        starts, places = run_starts(both[order]), np.empty(len(both), np.intp)
        places[order] = np.arange(len(starts)).repeat(np.diff(starts, append=len(both)))
        spans = np.concatenate([chunk.spans for chunk in bare])[order[starts]]
        halves = places[: len(origins[0])], places[len(origins[0]) :]
        return cls((first, second), both[order[starts]], spans, halves, (origins[0], origins[1]))

    def spread(self, which: int, rows: Array) -> Array:
        """Return rows for all entries, given those for one chunk's. The others are zero."""
        result = np.zeros((len(self.keys), *rows.shape[1:]), rows.dtype)
        result[self.places[which]] = rows[self.origins[which]]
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
            self._add_values(chunk, overlay, kept, np.column_stack([a[kept], b[kept]]))
        if thins and len(kept):
            chunk = chunk.only(chunk.channels[FRACTION] != kernels.GONE)
        yield from chunk.split(self._max_voxels)

    def _add_values(self, chunk: Chunk, overlay: Overlay, kept: Array, masks: Array) -> None:
        """Pick values from both inputs, whose ``masks`` at the chunk's entries are given."""
        first, second = overlay.chunks
        sources = [first, second] if self._operation == "union" else [first]
        values = joined_values([v for c in sources for v in (c.channels, c.span_values)])
        (own, count), (of_first, before) = _first_rows(chunk), _first_rows(first)
        starts = [overlay.spread(0, of_first), overlay.spread(1, _first_rows(second, before)[0])]
        is_span = chunk.spans > 0  # A span takes its one row as if it were one voxel.
        own_masks, own = np.where(is_span, np.uint64(1), chunk.masks), np.maximum(own, ~own)
        assert self._borrow is not None
        with self._borrow() as device:
            places = device.upload(np.column_stack([own, starts[0][kept], starts[1][kept]]))

            def bricks(inputs: Array) -> kernels.Bricks:
                all_three = device.upload(np.column_stack([own_masks, inputs]))
                return kernels.Bricks(all_three, places, len(kept))

            offered = bricks(masks if len(sources) == 2 else masks * np.array([1, 0], np.uint64))
            picked = self._picked(device, offered, values, count)
            if FRACTION in second.channels:
                both = [v[FRACTION] for c in overlay.chunks for v in (c.channels, c.span_values)]
                shares, blended = (
                    device.upload(np.concatenate(both)),
                    device.empty(count, np.float32),
                )
                operation = kernels.OPERATIONS.index(self._operation)
                device.launch(kernels.blend_shares, bricks(masks), operation, shares, blended)
                picked[FRACTION] = device.view(blended, count, np.float32)
        listed = count - np.count_nonzero(is_span)
        chunk.channels = {channel: found[:listed] for channel, found in picked.items()}
        chunk.span_values = {channel: found[listed:] for channel, found in picked.items()}

    def _picked(
        self, device: Device, bricks: kernels.Bricks, values: ChannelValues, count: int
    ) -> dict[Channel, Array]:
        if self._by_label and len(values) == 1 and device.is_cpu:  # as in most assemblies
            greatest = np.empty(count, np.uint16)
            device.launch(label_kernels.greatest_labels, bricks, values[LABEL], greatest)
            return dict.fromkeys(values, greatest)
        ranks = device.upload(values[LABEL].astype(np.int32)) if self._by_label else bricks.starts
        device.launch(
            kernels.pick_rows, bricks, self._by_label, ranks, rows := device.empty(count, np.int32)
        )
        on_host = device.view(rows, count, np.int32)
        return {channel: found.take(on_host, axis=0) for channel, found in values.items()}


def _first_rows(chunk: Chunk, before: int = 0) -> tuple[Array, int]:
    """Return each entry's first row, as `kernels.Bricks` takes it, and where all rows end.

    The rows of the listed voxels begin at ``before``, and those of the spans follow them.
    """
    rows, spans = before + chunk.rows_before().astype(np.int32), np.flatnonzero(chunk.spans)
    end = int(rows[-1]) + len(spans)
    rows[spans] = ~np.arange(rows[-1], end)
    return rows[:-1], end


def _rank(cell: Cell) -> tuple[int, int]:
    return cell.first_key, -cell.height
