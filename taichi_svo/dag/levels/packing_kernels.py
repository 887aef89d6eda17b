"""Kernels that give the nodes of an .ssvdag their pointers, sizes and words."""

from taichi_svo.dag.levels.kernels import Children, place_in
from taichi_svo.dag.ssvdag import CODE_SHIFTS, SHORT_BITS, SHORT_REACH, SLOT_OCTANTS
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import I32s, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size

_SLOTS = list(zip(SLOT_OCTANTS.tolist(), CODE_SHIFTS.tolist(), strict=True))


@func
def _pointer_size(reference: i32) -> i32:
    return ti.i32(reference != 0) + ti.i32(place_in(reference) >= SHORT_REACH)


@kernel
def point_to_addresses(given: Children, count: i32, rows: I32s) -> None:
    """Replace the index in each reference by the address that the table has for it."""
    ti.loop_config(block_dim=block_size(4096))
    for slot in range(8 * count):
        address, mirror = given.look_up(slot, 1, 0), given.rows[slot] & 7
        rows[slot] = ti.select(given.rows[slot] != 0, ((address + 1) << 3) | mirror, 0)


@kernel
def count_uses(rows: I32s, count: i32, first: i32, children: i32, uses: I32s) -> None:
    """Add the references of these rows to the ``uses`` of so many children, from ``first`` on."""
    ti.loop_config(block_dim=atomic_block_size(block_size(4096)))
    for slot in range(8 * count):
        child = place_in(rows[slot]) - first
        if (child >= 0) & (child < children):
            uses[child] += 1


@kernel
def measure_nodes(rows: I32s, count: i32, sizes: I32s) -> None:
    """Find each node's size in u16, from references that hold addresses."""
    ti.loop_config(block_dim=block_size(1024))
    for i in range(count):
        size = 1
        for octant in range(8):
            size += _pointer_size(rows[8 * i + octant])
        sizes[i] = size


@kernel
def pack_nodes(rows: I32s, count: i32, starts: I32s, words: I32s) -> None:
    """Encode the nodes, given their scanned sizes. Only the low half of each word counts."""
    ti.loop_config(block_dim=block_size(1024))
    for i in range(count):
        codes, position = 0, starts[i] + 1
        for octant, shift in ti.static(_SLOTS):
            reference = rows[8 * i + octant]
            address, size = place_in(reference), _pointer_size(reference)
            if size:
                words[position + size - 1] = address
                words[position] = ((reference & 7) << SHORT_BITS) | (address >> (16 * (size - 1)))
            codes, position = codes | (size << shift), position + size
        words[starts[i]] = codes
