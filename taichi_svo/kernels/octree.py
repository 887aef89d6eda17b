"""Lay out a chunk's .octree node records.

The bricks and the nodes above them are numbered in post-order: a brick is followed by the
ancestors that it closes. In that order the file is one prefix sum away, because each node
appends its children when it closes. All levels are therefore built at once.

``links`` holds (child mask, first child, next sibling) for each node. ``sizes`` holds three lanes
of ``nodes + 1`` entries: node records, voxels and payload records. The extra entry is a parent
for the chunk's root, whose record thus comes last.
"""

from taichi_svo.kernels.bits import (
    count_bits,
    joined,
    lowest_bit,
    lowest_wide_bit,
    occupied_octants,
    octant_mask,
)
from taichi_svo.kernels.decorators import kernel
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.runtime import Halves, I32s, I64s, U64s, Value, ti

MASK, FIRST_CHILD, NEXT_SIBLING = range(3)
LINK_WIDTH = 3
NO_NODE = -1
_SLOT_BITS = 2**28 - 1  # no chunk has more records; knowing it, LLVM simplifies the addresses


@kernel
def count_closed(keys: I64s, bricks: ti.i32, levels: ti.i32, firsts: I32s) -> None:
    """For each brick, 1 plus the number of ancestors whose last brick it is."""
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for brick in range(bricks):
        nodes = levels + 1
        if brick + 1 < bricks:
            difference = keys[brick] ^ keys[brick + 1]
            # The first few without a branch, which would be hard to predict.
            nodes = 1 + ti.i32(difference >= 8) + ti.i32(difference >= 64)
            while difference >= 512:
                difference >>= 3
                nodes += 1
        firsts[brick] = nodes


@ti.func
def _last_before(keys: Value, last: ti.i32, shift: ti.i32) -> ti.i32:
    """The last brick before the ancestor, ``shift`` bits up, of brick ``last``; or -1."""
    lowest = keys[last] >> shift << shift
    low, high = ti.i32(ti.max(last - (keys[last] - lowest), 0)), last
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < lowest:
            low = middle + 1
        else:
            high = middle
    return low - 1


@kernel
def link_nodes(
    keys: I64s,
    masks: U64s,
    bricks: ti.i32,
    firsts: I32s,
    nodes: ti.i32,
    inner_records: ti.i32,
    links: I32s,
    sizes: I32s,
) -> None:
    """Fill ``links`` and ``sizes``. ``firsts`` has been scanned, so it numbers the bricks."""
    ti.loop_config(block_dim=ti.static(block_size(256)))
    for brick in range(bricks):
        for level in range(firsts[brick + 1] - firsts[brick]):
            node = firsts[brick] + level
            mask, child, voxels = 0, NO_NODE, 0
            if level == 0:
                voxels = count_bits(masks[brick])
                mask = occupied_octants(masks[brick])
            else:
                shift, last = 3 * level - 3, brick
                while last >= 0 and (keys[last] ^ keys[brick]) >> shift < 8:
                    mask |= 1 << (ti.i32(keys[last] >> shift) & 7)
                    links[LINK_WIDTH * (firsts[last] + level - 1) + NEXT_SIBLING] = child
                    child = firsts[last] + level - 1
                    last = _last_before(keys, last, shift)
            children = ti.math.popcnt(mask)
            links[LINK_WIDTH * node + MASK] = mask
            links[LINK_WIDTH * node + FIRST_CHILD] = child
            sizes[node] = voxels + children
            sizes[nodes + 1 + node] = voxels
            inner = 1 + ti.select(level == 0, children, 0)
            sizes[2 * nodes + 2 + node] = voxels + inner_records * inner
        if brick == 0:
            links[LINK_WIDTH * nodes + FIRST_CHILD] = nodes - 1
            links[LINK_WIDTH * (nodes - 1) + NEXT_SIBLING] = NO_NODE
            for lane in range(1, 4):
                sizes[lane * (nodes + 1) - 1] = 0


@ti.func
def lane_start(sizes: Value, nodes: Value, lane: Value, node: Value) -> ti.i32:
    return sizes[lane * (nodes + 1) + node] - sizes[lane * (nodes + 1)]


@ti.func
def _put_node(records: Value, slot: ti.i32, data: ti.i64, base: ti.i64, offsets: ti.i64) -> None:
    records[3 * slot] = data
    records[3 * slot + 1] = base
    records[3 * slot + 2] = offsets


@kernel
def emit_nodes(
    masks: U64s,
    bricks: ti.i32,
    firsts: I32s,
    nodes: ti.i32,
    links: I32s,
    sizes: I32s,
    offset_table: I64s,
    nodes_before: Halves,
    data_before: Halves,
    payload: ti.i32,
    levels: ti.i32,
    records: I64s,
) -> None:
    """Write the records. Without a payload, ``data_before`` is the one record that all share."""
    ti.loop_config(block_dim=ti.static(block_size(256)))
    for brick in range(bricks):
        node_base, data_base = joined(nodes_before), joined(data_before)
        first = firsts[brick]
        slot, voxels = sizes[first] & _SLOT_BITS, masks[brick]
        parent_slot = slot + count_bits(voxels)
        data = data_base + payload * lane_start(sizes, nodes, 2, first)
        for leaf in range(parent_slot - slot):
            _put_node(records, slot + leaf, data + payload * leaf, 0, -1)
        octants, inner = links[LINK_WIDTH * first + MASK], ti.i64(levels * data)
        base = node_base + slot
        parent = parent_slot
        while octants != 0:
            mask = octant_mask(voxels, lowest_bit(octants))
            _put_node(records, parent & _SLOT_BITS, inner, base, offset_table[mask])
            base, parent = base + ti.math.popcnt(mask), parent + 1
            octants &= octants - 1
        # With inner payloads, each parent's follows those of its leaves.
        rest = voxels * ti.u64(payload * levels)
        while rest != 0:
            octant = lowest_wide_bit(rest) >> 3
            rest &= rest - ti.u64(1)
            records[3 * slot] = data
            slot, data = slot + 1, data + 1
            if octant_mask(rest, octant) == 0:
                records[3 * parent_slot] = data
                parent_slot, data = parent_slot + 1, data + 1
        for node in range(first + 1, firsts[brick + 1] + ti.i32(brick == bricks - 1)):
            slot = sizes[node]
            child = links[LINK_WIDTH * node + FIRST_CHILD]
            while child != NO_NODE:
                # A node's children, and its own payload, are the last things that it appends.
                mask = links[LINK_WIDTH * child + MASK]
                base = node_base + sizes[child + 1] - ti.math.popcnt(mask)
                data = data_base + payload * (lane_start(sizes, nodes, 2, child + 1) - 1)
                _put_node(records, slot, data * levels, base, offset_table[mask])
                slot += 1
                child = links[LINK_WIDTH * child + NEXT_SIBLING]
