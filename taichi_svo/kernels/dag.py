"""Merge identical subtrees, after Kämpe, Sintorn and Assarsson, *High Resolution Sparse Voxel
DAGs*, 2013, with hashing in place of their sort.

A node is a row of words: a brick's mask, or eight child ids with 0 for none. Tables use linear
probing and always compare whole rows, so a collision costs time and nothing else. Taichi has no
compare-and-swap, so a slot is won by atomic minimum and the loser moves on; the lowest index
always wins, whatever the timing.
"""

from taichi_svo.kernels.decorators import kernel
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.runtime import I32s, I64s, Value, ti

FREE = 2**31 - 1


@kernel
def mark_parents(keys: I64s, count: ti.i32, marks: I32s) -> None:
    """1 for each entry that is its parent's first child."""
    ti.loop_config(block_dim=ti.static(block_size(1024)))
    for i in range(count):
        marks[i] = ti.i32((i == 0) | (keys[i] >> 3 != keys[ti.max(i - 1, 0)] >> 3))


@kernel
def gather_parents(
    keys: I64s,
    ids: I32s,
    spans: I32s,
    count: ti.i32,
    marks: I32s,
    parent_keys: I64s,
    parent_spans: I32s,
    rows: I32s,
) -> None:
    """Collect each parent's children. An entry with a solid span is all eight of them."""
    ti.loop_config(block_dim=ti.static(block_size(1024)))
    for i in range(count):
        parent = marks[i]
        if marks[i + 1] > parent:
            parent_keys[parent] = keys[i] >> 3
            parent_spans[parent] = ti.max(spans[i] - 1, 0)
            for octant in range(8):
                rows[8 * parent + octant] = ids[i] * ti.min(spans[i], 1)
            child = i
            while child < count and marks[child + 1] == parent + 1:
                rows[8 * parent + (ti.i32(keys[child]) & 7)] = ids[child]
                child += 1


@ti.func
def _hash(rows: Value, index: ti.i32, width: Value, hash_mask: Value) -> ti.i32:
    state = ti.u32(0)
    for word in range(index * width, index * width + width):
        state = (state ^ ti.u32(rows[word])) * ti.u32(0x9E3779B1)
        state ^= state >> 15
    return ti.i32(state * ti.u32(0x85EBCA6B) >> 1 ^ state >> 7) & hash_mask


@ti.func
def _equal(rows: Value, index: ti.i32, others: Value, other: ti.i32, width: Value) -> ti.u1:
    """False if ``other`` is FREE. Callers cannot test that first: Taichi inlines before `and`."""
    difference = ti.i32(other == FREE)
    for word in range(width * (1 - difference)):
        difference |= rows[index * width + word] ^ others[other * width + word]
    return difference == 0


@ti.func
def _find(
    rows: Value, index: Value, width: Value, home: Value, known: Value, slots: Value, last: Value
) -> ti.i32:
    """The first row of ``known`` on the probe path that equals ``rows[index]``, or FREE."""
    slot = home & last
    while slots[slot] != FREE and not _equal(rows, index, known, slots[slot], width):
        slot = (slot + 1) & last
    return slots[slot]


@kernel
def look_up(
    rows: I32s,
    count: ti.i32,
    width: ti.i32,
    hash_mask: ti.i32,
    known: I32s,
    slots: I32s,
    last_slot: ti.i32,
    trial: I32s,
    last_trial: ti.i32,
    ids: I32s,
    marks: I32s,
) -> None:
    """Give known rows their id and others ``-1 - (index of the first equal row)``; mark those.

    ``trial`` is an all-free table for the rows that are not known.
    """
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for i in range(count):
        home = _hash(rows, i, width, hash_mask)
        found = _find(rows, i, width, home, known, slots, last_slot)
        ids[i] = ti.select(found == FREE, -1, found) + 1
        slot, moving = home & last_trial, ti.select(found == FREE, i, FREE)
        while moving != FREE:
            held = ti.atomic_min(trial[slot], moving)
            if held == FREE or _equal(rows, moving, rows, held, width):
                moving = FREE
            else:
                slot, moving = (slot + 1) & last_trial, ti.max(moving, held)
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for i in range(count):
        if ids[i] == 0:
            home = _hash(rows, i, width, hash_mask)
            ids[i] = -1 - _find(rows, i, width, home, rows, trial, last_trial)
        marks[i] = ti.i32(ids[i] == -1 - i)


@kernel
def append_new(
    rows: I32s,
    count: ti.i32,
    width: ti.i32,
    hash_mask: ti.i32,
    known: I32s,
    slots: I32s,
    last_slot: ti.i32,
    known_count: ti.i32,
    first_unslotted: ti.i32,
    ids: I32s,
    marks: I32s,
) -> None:
    """Add the marked rows to ``known``, in order, and complete ``ids``. Marks were scanned."""
    ti.loop_config(block_dim=ti.static(block_size(1024)))
    for i in range(count):
        if ids[i] < 0:
            first = -1 - ids[i]
            index = known_count + marks[first]
            ids[i] = index + 1
            if first == i:
                for word in range(width):
                    known[index * width + word] = rows[i * width + word]
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for index in range(first_unslotted, known_count + marks[count]):
        slot, moving = _hash(known, index, width, hash_mask) & last_slot, index
        while moving != FREE:
            moving = ti.max(moving, ti.atomic_min(slots[slot], moving))
            slot = (slot + 1) & last_slot
