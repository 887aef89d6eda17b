"""Merge the generations of one level into its distinct nodes, out of core and in shares.

Equal rows meet in hash buckets. Each repeat is reported to its own generation, which skips it, and
to that of its first appearance, which answers with the reference.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from taichi_svo.arrays import Array, run_starts, spans
from taichi_svo.dag.crew import Crew, Pending, Workshop
from taichi_svo.dag.levels import Level, Share, children_of, numbered_batches, references
from taichi_svo.dag.repeats import find_repeats, hashes_of
from taichi_svo.formats.trees import svdag
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool, Stored

LEAST_SHARE_BYTES = 4 << 20  # for less, handing it over takes longer than merging it
_MOST_SHARES = 64  # each reads from every other
_BYTES_PER_BUCKETED_ROW = 64
_CACHED_ROWS = 1 << 17  # a bucket of this size stays in the processor's cache
_MOST_CACHED_BUCKETS = 32  # more would be read in too small pieces
_TRANSLATED_ROWS = 1 << 12


@dataclass
class _Report:
    """The repeats in some buckets."""

    later: Bins  # by the repeat's generation: its id
    earlier: Bins  # by that of the first appearance: the id there, the repeat's generation and id


def merge_level(crew: Crew, rows: Sequence[Stored], below: Sequence[Pending]) -> list[Pending]:
    """A `Level`. ``rows`` hold ids of the level ``below``, or without one their final values."""
    sizes = np.array([4 * len(stored) * stored.shape[1] for stored in rows])
    count = min(crew.size, _MOST_SHARES, int(sizes.sum()) // LEAST_SHARE_BYTES)
    if count <= 1:
        return [crew.run(partial(_merge_alone, dict(enumerate(rows))), below)]
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    edges = itertools.pairwise([*run_starts((middles * count).astype(int)).tolist(), len(rows)])
    shares = [{number: rows[number] for number in range(*edge)} for edge in edges]
    total = sum(map(len, rows))
    scattered = [crew.run(partial(_scatter, share, total, count), below) for share in shares]
    reports = [crew.run(partial(_compare, len(rows), n, count), scattered) for n in range(count)]
    return [crew.run(partial(_number, share, len(rows)), reports) for share in shares]


def translated(rows: Array, of_id: Array | None, result: Array) -> Array:
    """Fill ``result`` with the rows, their ids turned into references."""
    if of_id is None:
        result[:] = rows
    else:  # in pieces, because NumPy first widens the ids
        for span in spans(len(rows), _TRANSLATED_ROWS):
            result[span] = of_id.take(rows[span])
    return result


def _merge_alone(rows: dict[int, Stored], shop: Workshop, below: Level) -> Share:
    def in_private() -> Workshop:
        return Workshop(shop.device, shop.budget, Spool(shop.budget))

    reports = []
    if len(rows) > 1:
        buckets = _scatter(rows, sum(map(len, rows.values())), 1, in_private(), below)
        reports.append(_compare(len(rows), 0, 1, in_private(), [buckets]))
        del buckets
    return _number(rows, len(rows), shop, reports)


def _scatter(
    rows: dict[int, Stored], total: int, shares: int, shop: Workshop, below: Level
) -> Bins:
    """Rows followed by their generation and id. Equal rows share a bucket."""
    budget, width = shop.budget, next(iter(rows.values())).shape[1]
    fitting = total * _BYTES_PER_BUCKETED_ROW // budget.table_bytes
    count = max(fitting, min(total // _CACHED_ROWS, _MOST_CACHED_BUCKETS)) // shares * shares
    count += shares
    buckets = Bins(shop.spool, count, width + 2, np.uint32)
    for generation, stored in rows.items():
        of_id = references(below, generation, budget.batch_nodes) if below else None
        for ids, batch in numbered_batches(stored, budget.batch_nodes):
            tagged = np.empty((len(batch), width + 2), np.uint32)
            hashes = hashes_of(translated(batch, of_id, tagged[:, :-2]).view(np.uint64))
            tagged[:, -2], tagged[:, -1] = generation, np.arange(ids.start, ids.stop)
            buckets.add((hashes >> 32) * count >> 32, tagged)
    return buckets


def _compare(
    generations: int, number: int, shares: int, shop: Workshop, scattered: Sequence[Bins]
) -> _Report:
    later, earlier = (Bins(shop.spool, generations, width, np.uint32) for width in (1, 3))
    for bucket in range(number, len(scattered[0].counts), shares):
        pieces = [rows for bins in scattered for rows in bins[bucket].segments()]
        if not pieces:
            continue
        tagged = np.concatenate(pieces).view(np.uint64)
        del pieces
        repeats, firsts = find_repeats(tagged[:, :-1])
        both = np.stack([tagged[firsts, -1], tagged[repeats, -1]], axis=1).view(np.uint32)
        later.add(both[:, 2], both[:, 3:])
        earlier.add(both[:, 0], both[:, 1:])
    return _Report(later, earlier)


def _number(
    rows: dict[int, Stored], generations: int, shop: Workshop, reports: Sequence[_Report]
) -> Share:
    share, size = Share(rows, Bins(shop.spool, generations, 2, np.uint32)), shop.budget.batch_nodes
    for generation, stored in rows.items():
        firsts = np.ones(len(stored) + 1, np.uint32)
        for report in reports:
            for repeats in report.later[generation].batches(size):
                firsts[repeats[:, 0]] = 0
        for ids, batch in numbered_batches(stored, size):
            fresh = firsts[ids]
            words = fresh * (1 + np.bitwise_count(svdag.child_masks(children_of(batch))))
            ends = np.cumsum(words, dtype=np.int64)
            share.nodes += int(np.count_nonzero(fresh))
            firsts[ids] = fresh * (share.words + 1 + ends - words)
            share.words += int(ends[-1])
            svdag.check_size(share.words)
        for report in reports:
            for asked in report.earlier[generation].batches(size):
                share.repeats.add(asked[:, 1], np.stack([asked[:, 2], firsts[asked[:, 0]]], 1))
        share.firsts[generation] = Stored.put(shop.spool, firsts)
    return share
