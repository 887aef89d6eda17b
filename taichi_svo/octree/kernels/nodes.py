"""Make the `numbering` of a chunk, and write its .octreenodes records.

A record is three int64: the index of the node's data record, that of its first child's record, and
*offsets*, a byte for each octant with the child's rank among its siblings, or -1.
"""

from taichi_svo.kernels.bits import (
    count_bits,
    joined,
    lowest_bit,
    lowest_wide_bit,
    occupied_octants,
    octant_mask,
)
from taichi_svo.octree.kernels.numbering import DATA_RECORDS, MAX_RECORDS, NO_NODE, Links, Numbering
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import Flag, Halves, I32s, I64s, i32, i64, ti, u64
from taichi_svo.runtime.target import block_size

_RECORD_WORDS = 3
_NO_CHILDREN = -1  # the offsets of a leaf


@kernel
def count_closed(keys: I64s, bricks: i32, levels_above: i32, firsts: I32s) -> None:
    """Store for each brick 1 plus the number of ancestors whose last brick it is."""
    ti.loop_config(block_dim=block_size(512))
    for brick in range(bricks):
        nodes = levels_above + 1
        if brick + 1 < bricks:
            # It closes (bit_length(difference) - 1) // 3 ancestors: the next key leaves as many.
            difference = keys[brick] ^ keys[brick + 1]
            # The first two are counted without a branch, which would be hard to predict.
            nodes = 1 + ti.i32(difference >= 8) + ti.i32(difference >= 64)
            while difference >= 512:
                difference >>= 3
                nodes += 1
        firsts[brick] = nodes


@func
def _last_before(keys: I64s, last: i32, shift: i32) -> i32:
    """Return the last brick before the ancestor ``shift`` bits above brick ``last``, or -1."""
    lowest = (keys[last] >> shift) << shift
    low, high = ti.i32(ti.max(last - (keys[last] - lowest), 0)), last
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < lowest:
            low = middle + 1
        else:
            high = middle
    return low - 1


@func
def _link_children(
    keys: I64s, firsts: I32s, links: Links, brick: i32, level: i32
) -> tuple[i32, i32]:
    """Return the mask and first child of the node ``level`` above the brick that closes it.

    Its children are found from the last to the first, each by the brick that closes that child.
    """
    mask, child, shift, last = 0, NO_NODE, 3 * (level - 1), brick
    while last >= 0 and ((keys[last] ^ keys[brick]) >> shift) < 8:
        mask |= 1 << (ti.i32(keys[last] >> shift) & 7)
        links.set_next_sibling(firsts[last] + level - 1, child)
        child = firsts[last] + level - 1
        last = _last_before(keys, last, shift)
    return mask, child


@kernel
def link_nodes(chunk: Numbering, inner_data: Flag) -> None:
    """Fill the links and the sizes. ``firsts`` has been scanned, so it numbers the bricks."""
    tree, appended = chunk.links, chunk.sizes
    ti.loop_config(block_dim=block_size(256))
    for brick in range(chunk.bricks):
        for level in range(chunk.firsts[brick + 1] - chunk.firsts[brick]):
            mask, child, voxels = 0, NO_NODE, 0
            if level == 0:
                mask, voxels = occupied_octants(chunk.masks[brick]), count_bits(chunk.masks[brick])
            else:
                mask, child = _link_children(chunk.keys, chunk.firsts, tree, brick, level)
            node, children = chunk.firsts[brick] + level, ti.math.popcnt(mask)
            tree.set_children(node, mask, child)
            inner_nodes = 1 + ti.select(level == 0, children, 0)  # itself, and a brick's octants
            appended.set(node, voxels + children, voxels, voxels + inner_data * inner_nodes)
        if brick == 0:  # One thread adds the node above the root.
            nodes = appended.nodes
            tree.set_children(nodes, 0, nodes - 1)
            tree.set_next_sibling(nodes - 1, NO_NODE)
            appended.set(nodes, 0, 0, 0)


@func
def _put_node(records: I64s, slot: i32, data: i64, base: i64, offsets: i64) -> None:
    records[_RECORD_WORDS * slot] = data
    records[_RECORD_WORDS * slot + 1] = base
    records[_RECORD_WORDS * slot + 2] = offsets


@func
def _interleave_data(records: I64s, voxels: u64, first_slot: i32, first_data: i64) -> None:
    """Number a brick's data records anew, so that each octant's follows those of its voxels."""
    rest, slot, data = voxels, first_slot, first_data
    octant_slot = first_slot + count_bits(voxels)
    while rest != 0:
        octant = lowest_wide_bit(rest) >> 3
        rest &= rest - ti.u64(1)
        records[_RECORD_WORDS * slot] = data
        slot, data = slot + 1, data + 1
        if octant_mask(rest, octant) == 0:
            records[_RECORD_WORDS * octant_slot] = data
            octant_slot, data = octant_slot + 1, data + 1


@kernel
def emit_nodes(
    chunk: Numbering,
    offsets_of_mask: I64s,
    nodes_before: Halves,
    data_before: Halves,
    payload: Flag,
    inner_data: Flag,
    records: I64s,
) -> None:
    """Write the records, given how many precede the chunk's in each file, as 62-bit numbers.

    Without a payload, ``data_before`` is instead the one data record that all share.
    """
    tree, appended = chunk.links, chunk.sizes
    ti.loop_config(block_dim=block_size(256))
    for brick in range(chunk.bricks):
        node_base, data_base = joined(nodes_before), joined(data_before)
        first, voxels = chunk.firsts[brick], chunk.masks[brick]

        # 1. Write the brick's voxels. The mask changes no slot, but lets LLVM simplify addresses.
        slot = appended.first_slot(first) & MAX_RECORDS
        data = data_base + payload * appended.before(DATA_RECORDS, first)
        for leaf in range(count_bits(voxels)):
            _put_node(records, slot + leaf, data + payload * leaf, 0, _NO_CHILDREN)

        # 2. Write its octants.
        octants, octant_slot, base = tree.mask(first), slot + count_bits(voxels), node_base + slot
        while octants != 0:
            mask = octant_mask(voxels, lowest_bit(octants))
            _put_node(
                records, octant_slot & MAX_RECORDS, inner_data * data, base, offsets_of_mask[mask]
            )
            base, octant_slot = base + ti.math.popcnt(mask), octant_slot + 1
            octants &= octants - 1
        if payload & inner_data:
            _interleave_data(records, voxels, slot, data)

        # 3. Write the children of each ancestor that it closes, and after the last brick the root.
        for node in range(first + 1, chunk.firsts[brick + 1] + ti.i32(brick == chunk.bricks - 1)):
            slot, child = appended.first_slot(node), tree.first_child(node)
            while child != NO_NODE:
                # A node's children, and its own data record, are the last things that it appends.
                mask = tree.mask(child)
                base = node_base + appended.first_slot(child + 1) - ti.math.popcnt(mask)
                data = data_base + payload * (appended.before(DATA_RECORDS, child + 1) - 1)
                _put_node(records, slot, data * inner_data, base, offsets_of_mask[mask])
                slot, child = slot + 1, tree.next_sibling(child)
