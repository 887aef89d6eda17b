"""Merge the generations of one level into its distinct nodes, out of core.

Within a generation all rows differ, but a later generation may hold the same node again: a *repeat*
of that *original*. Rows name their children by ids, which differ between generations. So levels are
merged from the lowest up, and rows are compared with their children's final addresses in place of
the ids. `generations` defines these terms.

In the file, a node takes one word for its mask and one for each child. Its *address* is 1 plus its
word offset within its level, which leaves 0 to mean no child. Nodes stand in the order of their
first appearance, so the file depends neither on the generations nor on the shares.

A level is cut into *shares* of consecutive generations, which workers number independently. Each
counts its *local addresses* from 1; adding the words of the shares before it gives the address.

1. **Scatter.** Each row goes, with its generation and id, into a bucket chosen by its hash. Equal
   rows thus meet in one bucket. There are enough buckets for one of average size to fit in memory,
   and they are even, since a node stands in each generation at most once.
2. **Compare.** Each bucket is searched for repeats. A repeat's own generation is told to skip it,
   and the generation of its original is asked for the address.
3. **Number.** Going through the generations in order, each row that is not skipped gets the next
   address. The questions about it are then answered.

Example: the node A has two children, B has one and C has three, so they take 3, 2 and 4 words.
Generation 0 holds A and B, with the ids 1 and 2. Generation 1 holds B again and C, also with the
ids 1 and 2. Each generation is a share.

    phase   for generation 0                        for generation 1
    2       question: where is your id 2?           skip the id 1
            Generation 1 needs it for its id 1.
    3       A gets the local address 1, and B 4.    C gets the local address 1.
            The share has 5 words.                  Answer from share 0: the id 1 is at 4.

The level is A B C, at the addresses 1, 4 and 5 + 1. For the level above, generation 0's ids become
1 and 4, and generation 1's become 4 and 6.

Workers share phases 1 and 3 by generation, and phase 2 by bucket. `assemble` calls `merge_level`
for each level, and then writes the nodes.

Bounds: a generation's tables hold at most about 1 GB, so ids are far below 2**31. Addresses must
fit 32 bits, which `check_size` enforces for a share here, and for a level in `addresses_by_id`.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from taichi_svo.core.arrays import Array, run_starts, spans
from taichi_svo.core.budget import Budget
from taichi_svo.dag.format import check_size, child_masks
from taichi_svo.dag.repeats import find_repeats, hashes_of
from taichi_svo.runtime.steps import Pending, Resources, StepRunner
from taichi_svo.storage.bins import Bins
from taichi_svo.storage.spool import Spool, Stored

BRICK_ROW_WIDTH, NODE_ROW_WIDTH = 2, 8
ANSWER = np.dtype([("id", "<u4"), ("local_address", "<u4")])
_TRANSLATED_ROWS = 1 << 12
LEAST_SHARE_BYTES = 4 << 20  # A smaller share takes longer to hand over than to merge.
_MOST_SHARES = 64  # Each share reads from every other, so they must be few.
_BYTES_PER_BUCKETED_ROW = 64  # A row takes 40 bytes, and 24 more while it is sorted.
_CACHED_ROWS = 1 << 17  # A bucket of this size stays in the processor's cache.
_MOST_CACHED_BUCKETS = 32  # More buckets would be read in pieces that are too small.

# This tag follows each row in a bucket, as two more columns.
_TAG = np.dtype([("generation", "<u4"), ("id", "<u4")])
_TAG_WIDTH = 2
_QUESTION = np.dtype([("original_id", "<u4"), ("repeat", _TAG)])

RowsByGeneration = dict[int, Stored]


@dataclass
class Share:
    """The nodes that first appear in some consecutive generations."""

    rows: dict[int, Stored]  # of each of those generations, by its number; repeats included
    # By generation and id, this is the row's local address, or 0 if it repeats an earlier node.
    local_addresses: dict[int, Stored] = field(default_factory=dict, kw_only=True)
    # Each generation, in later shares too, has an ANSWER for each row that repeats a node here.
    answers: Bins
    nodes: int = 0
    words: int = 0


Level = Sequence[Share]


def words_in(shares: Level) -> int:
    return sum(share.words for share in shares)


def addresses_by_id(level: Level, generation: int, batch: int) -> Array:
    """Return the address of each id of one generation. The id 0, for no child, stays 0."""
    check_size(words_in(level))
    home = next(number for number, share in enumerate(level) if generation in share.rows)
    local = level[home].local_addresses[generation].load()
    addresses: Array = local + np.uint32(words_in(level[:home]))
    addresses[0] = 0
    for number, share in enumerate(level[: home + 1]):
        for rows in share.answers[generation].batches(batch):
            answers = rows.view(ANSWER).reshape(-1)
            addresses[answers["id"]] = answers["local_address"] + words_in(level[:number])
    return addresses


def translate(rows: Array, addresses: Array | None, result: Array) -> Array:
    """Fill ``result`` with the rows, turning their ids into addresses if any are given."""
    if addresses is None:
        result[:] = rows
    else:  # This goes in pieces, because NumPy first widens the ids to 64 bits.
        for span in spans(len(rows), _TRANSLATED_ROWS):
            result[span] = addresses.take(rows[span])
    return result


def batches_with_ids(rows: Stored, size: int) -> Iterator[tuple[slice, Array]]:
    """Yield the rows of one generation in batches, each after the range of its ids."""
    first = 1
    for batch in rows.batches(size):
        yield slice(first, first + len(batch)), batch
        first += len(batch)


def children_of(rows: Array) -> Array:
    """Return (n, 8) children, with 0 for none. A brick's children are the bytes of its mask."""
    return rows if rows.shape[1] == NODE_ROW_WIDTH else rows.view(np.uint8)


@dataclass
class _Findings:
    """The repeats in some buckets. Both fields have a bin for each generation."""

    skips: Bins  # the ids of its rows that are repeats
    questions: Bins  # a _QUESTION for each repeat of one of its rows


def merge_level(
    runner: StepRunner, rows: Sequence[Stored], below: Sequence[Pending]
) -> list[Pending]:
    """Merge the rows of each generation, and return the shares of the level.

    ``below`` are the shares of the level below. A tier's lowest level has none, since its rows hold
    masks or addresses already.
    """
    generations, total = len(rows), sum(map(len, rows))
    sizes = np.array([4 * len(stored) * stored.shape[1] for stored in rows])
    workers = min(runner.workers, _MOST_SHARES, int(sizes.sum()) // LEAST_SHARE_BYTES)
    if workers <= 1:
        return [runner.submit(partial(_merge_alone, dict(enumerate(rows))), below)]
    shares = [{number: rows[number] for number in share} for share in _even_shares(sizes, workers)]
    scattered = [runner.submit(partial(_scatter, share, total, workers), below) for share in shares]
    findings = [
        runner.submit(partial(_compare, generations, worker, workers), scattered)
        for worker in range(workers)
    ]
    return [runner.submit(partial(_number, share, generations), findings) for share in shares]


def _even_shares(sizes: Array, count: int) -> list[range]:
    """Cut the generations into up to ``count`` runs of about equal size, by their middles."""
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    starts = run_starts((middles * count).astype(int)).tolist()
    return list(itertools.starmap(range, itertools.pairwise([*starts, len(sizes)])))


def _merge_alone(rows: RowsByGeneration, resources: Resources, below: Level) -> Share:
    """Run all three phases as one step, with temporary spools for buckets and findings."""

    def with_own_spool() -> Resources:
        return replace(resources, spool=Spool(resources.budget))

    findings = []
    if len(rows) > 1:
        buckets = _scatter(rows, sum(map(len, rows.values())), 1, with_own_spool(), below)
        findings.append(_compare(len(rows), 0, 1, with_own_spool(), [buckets]))
        del buckets
    return _number(rows, len(rows), resources, findings)


def _bucket_count(total_rows: int, workers: int, budget: Budget) -> int:
    """Return a multiple of the workers at which a bucket fits in memory, or even in the cache."""
    for_memory = total_rows * _BYTES_PER_BUCKETED_ROW // budget.table_bytes
    for_cache = min(total_rows // _CACHED_ROWS, _MOST_CACHED_BUCKETS)
    return (max(for_memory, for_cache) // workers + 1) * workers


def _scatter(
    rows: RowsByGeneration, total_rows: int, workers: int, resources: Resources, below: Level
) -> Bins:
    """Scatter the rows of one share's generations into buckets by their hashes (phase 1)."""
    size, width = resources.budget.batch_nodes, next(iter(rows.values())).shape[1]
    count = _bucket_count(total_rows, workers, resources.budget)
    buckets = Bins(resources.spool, count, width + _TAG_WIDTH, np.uint32)
    for generation, stored in rows.items():
        addresses = addresses_by_id(below, generation, size) if below else None
        for ids, batch in batches_with_ids(stored, size):
            tagged = np.empty((len(batch), width + _TAG_WIDTH), np.uint32)
            content, tags = _content_and_tags(tagged)
            translate(batch, addresses, content)
            tags["generation"], tags["id"] = generation, np.arange(ids.start, ids.stop)
            high_bits = hashes_of(content.view(np.uint64)) >> 32
            buckets.add((high_bits * count) >> 32, tagged)  # scaled to [0, count)
    return buckets


def _compare(
    generations: int, worker: int, workers: int, resources: Resources, scattered: Sequence[Bins]
) -> _Findings:
    """Find the repeats in every ``workers``-th bucket (phase 2)."""
    skips = Bins(resources.spool, generations, 1, np.uint32)
    questions = Bins(resources.spool, generations, _QUESTION.itemsize // 4, np.uint32)
    for bucket in range(worker, len(scattered[0].counts), workers):
        # Shares and their batches are in order, so an original precedes its repeats.
        pieces = [rows for buckets in scattered for rows in buckets[bucket].segments()]
        if not pieces:
            continue
        content, tags = _content_and_tags(np.concatenate(pieces))
        del pieces
        repeats, originals = (tags[places] for places in find_repeats(content.view(np.uint64)))
        asked = np.empty(len(repeats), _QUESTION)
        asked["original_id"], asked["repeat"] = originals["id"], repeats
        skips.add(repeats["generation"], repeats["id"][:, None])
        questions.add(originals["generation"], _as_rows(asked))
    return _Findings(skips, questions)


def _number(
    rows: RowsByGeneration, generations: int, resources: Resources, findings: Sequence[_Findings]
) -> Share:
    """Give addresses to the rows of one share, and answer the questions about them (phase 3)."""
    size = resources.budget.batch_nodes
    share = Share(rows, Bins(resources.spool, generations, ANSWER.itemsize // 4, np.uint32))
    for generation, stored in rows.items():
        is_original = np.ones(len(stored) + 1, bool)  # by id
        for found in findings:
            for skipped in found.skips[generation].batches(size):
                is_original[skipped.reshape(-1)] = False

        addresses = np.zeros(len(stored) + 1, np.uint32)
        for ids, batch in batches_with_ids(stored, size):
            words = is_original[ids] * (1 + np.bitwise_count(child_masks(children_of(batch))))
            ends = share.words + np.cumsum(words, dtype=np.int64)
            check_size(int(ends[-1]))
            addresses[ids] = is_original[ids] * (1 + ends - words)
            share.nodes += int(np.count_nonzero(words))
            share.words = int(ends[-1])
        share.local_addresses[generation] = Stored.put(resources.spool, addresses)

        for found in findings:
            for batch in found.questions[generation].batches(size):
                asked = batch.view(_QUESTION).reshape(-1)
                answers = np.empty(len(asked), ANSWER)
                answers["id"] = asked["repeat"]["id"]
                answers["local_address"] = addresses[asked["original_id"]]
                share.answers.add(asked["repeat"]["generation"], _as_rows(answers))
    return share


def _content_and_tags(tagged: Array) -> tuple[Array, Array]:
    """Return views of the content and of the tags of a bucket's rows."""
    return tagged[:, :-_TAG_WIDTH], tagged[:, -_TAG_WIDTH:].view(_TAG)[:, 0]


def _as_rows(records: Array) -> Array:
    return records.view(np.uint32).reshape(-1, records.itemsize // 4)
