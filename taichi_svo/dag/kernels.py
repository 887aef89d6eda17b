"""Merge identical subtrees, after Kämpe, Sintorn and Assarsson, *High Resolution Sparse Voxel
DAGs*, 2013, with hashing in place of their sort.

A node is a row of words (see `generations`). Tables use linear probing and always compare whole
rows, so a collision costs time and nothing else. Taichi has no compare-and-swap, so a slot is won
by atomic minimum and the loser moves on; the lowest index always wins, whatever the timing.
"""

from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, I64s, i32, ti, u1
from taichi_svo.runtime.target import atomic_block_size, block_size

FREE = 2**31 - 1  # This marks an empty slot, and is higher than any row's index.


@kernel
def mark_parents(keys: I64s, count: i32, marks: I32s) -> None:
    """Set the mark to 1 for each entry that is its parent's first child, and otherwise to 0."""
    ti.loop_config(block_dim=block_size(1024))
    for i in range(count):
        marks[i] = ti.i32((i == 0) | ((keys[i] >> 3) != (keys[ti.max(i - 1, 0)] >> 3)))


@kernel
def gather_parents(
    keys: I64s,
    ids: I32s,
    spans: I32s,
    count: i32,
    marks: I32s,
    parent_keys: I64s,
    parent_spans: I32s,
    rows: I32s,
) -> None:
    """Collect each parent's children. An entry with a solid span is all eight of them."""
    ti.loop_config(block_dim=block_size(1024))
    for i in range(count):
        parent = marks[i]  # The marks have been scanned.
        if marks[i + 1] > parent:
            parent_keys[parent] = keys[i] >> 3
            parent_spans[parent] = ti.max(spans[i] - 1, 0)
            for octant in range(8):
                rows[8 * parent + octant] = ids[i] * ti.min(spans[i], 1)
            child = i
            while child < count and marks[child + 1] == parent + 1:
                rows[8 * parent + (ti.i32(keys[child]) & 7)] = ids[child]
                child += 1


@record
class Rows:
    words: I32s
    width: i32

    @func
    def hash(self, index: i32) -> i32:
        state = ti.u32(0)
        for word in range(index * self.width, (index + 1) * self.width):
            state = (state ^ ti.u32(self.words[word])) * ti.u32(0x9E3779B1)
            state ^= state >> 15
        return ((state * ti.u32(0x85EBCA6B)) >> 1) ^ (state >> 7)

    @func
    def equal(self, index: i32, others: "Rows", other: i32) -> u1:
        """Compare two rows. A FREE ``other`` gives False, as Taichi's ``and`` runs both sides."""
        difference = ti.i32(other == FREE)
        for word in range(self.width * (1 - difference)):
            ours, theirs = index * self.width + word, other * self.width + word
            difference |= self.words[ours] ^ others.words[theirs]
        return difference == 0


@record
class Table:
    """Slots that hold indices into ``rows``. Their number is a power of two."""

    rows: Rows
    slots: I32s
    last_slot: i32

    @func
    def find(self, rows: Rows, index: i32, hashed: i32) -> i32:
        """Return the index of the table's row that equals ``rows[index]``, or FREE."""
        slot = hashed & self.last_slot
        while self.slots[slot] != FREE and not rows.equal(index, self.rows, self.slots[slot]):
            slot = (slot + 1) & self.last_slot
        return self.slots[slot]

    @func
    def insert(self, index: i32, hashed: i32, may_repeat: bool) -> None:
        """Insert a row, moving on any that it displaces. Of equal rows the lowest index stays."""
        slot, moving = hashed & self.last_slot, index
        while moving != FREE:
            held = ti.atomic_min(self.slots[slot], moving)
            loser = ti.max(moving, held)
            if ti.static(may_repeat):
                if self.rows.equal(moving, self.rows, held):
                    loser = FREE
            slot, moving = (slot + 1) & self.last_slot, loser


@kernel
def look_up(
    batch: Rows, count: i32, hash_mask: i32, earlier: Table, unknown: Table, ids: I32s, marks: I32s
) -> None:
    """Give known rows their id, and others ``-1 - (index of the first equal row)``.

    Those first rows are marked. ``unknown`` is an empty table over the batch, which takes them.
    """
    ti.loop_config(block_dim=atomic_block_size(block_size(512)))
    for i in range(count):
        hashed = batch.hash(i) & hash_mask
        found = earlier.find(batch, i, hashed)
        ids[i] = ti.select(found == FREE, -1, found) + 1
        if found == FREE:
            unknown.insert(i, hashed, may_repeat=True)
    ti.loop_config(block_dim=block_size(512))
    for i in range(count):
        if ids[i] == 0:
            # Only a faulty driver finds no row, and must not be sent to a wild address for that.
            ids[i] = -1 - ti.min(unknown.find(batch, i, batch.hash(i) & hash_mask), i)
        marks[i] = ti.i32(ids[i] == -1 - i)


@kernel
def append_new(
    batch: Rows,
    count: i32,
    hash_mask: i32,
    table: Table,
    known_count: i32,
    first_unslotted: i32,
    ids: I32s,
    marks: I32s,
) -> None:
    """Add the marked rows to the table, in order, and complete ``ids``. Marks were scanned."""
    ti.loop_config(block_dim=block_size(1024))
    for i in range(count):
        if ids[i] < 0:
            first = -1 - ids[i]
            index = known_count + marks[first]
            ids[i] = index + 1
            if first == i:
                ours, theirs = index * batch.width, i * batch.width
                for word in range(batch.width):
                    table.rows.words[ours + word] = batch.words[theirs + word]
    ti.loop_config(block_dim=atomic_block_size(block_size(512)))
    for index in range(first_unslotted, known_count + marks[count]):
        table.insert(index, table.rows.hash(index) & hash_mask, may_repeat=False)
