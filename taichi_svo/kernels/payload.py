"""Lay out a chunk's .octreedata records, given the numbering of `kernels.octree`.

A record is eight 32-bit words: the Morton key in two, the colour, the normal.
"""

from typing import Any

from taichi_svo.kernels.bits import lowest_bit, octant_mask
from taichi_svo.kernels.decorators import kernel, untyped_func
from taichi_svo.kernels.octree import FIRST_CHILD, LINK_WIDTH, NEXT_SIBLING, NO_NODE, lane_start
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.runtime import F32s, I32s, I64s, U64s, Value, ti
from taichi_svo.payloads import CANCELLED

vec6 = ti.types.vector(6, ti.f32)


@ti.func
def _put_record(records: Value, slot: ti.i32, key: ti.i64, values: Value) -> None:
    records[8 * slot] = ti.i32(key)
    records[8 * slot + 1] = ti.i32(key >> 32)
    for i in ti.static(range(6)):
        records[8 * slot + 2 + i] = ti.bit_cast(values[i], ti.i32)


@untyped_func
def _mean(total: Value, count: ti.i32) -> Any:
    """The same operations, in the same order, as `payloads.mean_payload`."""
    mean = total / ti.f32(count)
    length = ti.sqrt(mean[3] * mean[3] + mean[4] * mean[4] + mean[5] * mean[5])
    scale = ti.select(length > CANCELLED, 1 / length, 0.0)
    return mean * ti.Vector([1.0, 1.0, 1.0, scale, scale, scale])


@kernel
def emit_brick_payloads(
    keys: I64s,
    masks: U64s,
    bricks: ti.i32,
    firsts: I32s,
    nodes: ti.i32,
    sizes: I32s,
    payload: F32s,
    levels: ti.i32,
    records: I32s,
) -> None:
    """Write the voxels' records, and with ``levels`` those of the two levels above them."""
    ti.loop_config(block_dim=ti.static(block_size(256)))
    for brick in range(bricks):
        rank = lane_start(sizes, nodes, 1, firsts[brick])
        slot = lane_start(sizes, nodes, 2, firsts[brick])
        brick_total, octants = vec6(0.0), 0
        for octant in range(8):
            mask = octant_mask(masks[brick], octant)
            total, rest = vec6(0.0), mask
            while rest != 0:
                values = ti.Vector([payload[6 * rank + i] for i in ti.static(range(6))])
                _put_record(records, slot, keys[brick] << 6 | 8 * octant + lowest_bit(rest), values)
                total += values
                rank += 1
                slot += 1
                rest &= rest - 1
            if mask * levels != 0:
                mean = _mean(total, ti.math.popcnt(mask))
                _put_record(records, slot, 0, mean)
                brick_total += mean
                octants += 1
                slot += 1
        if levels:
            _put_record(records, slot, 0, _mean(brick_total, octants))


@kernel
def emit_level_payloads(
    level: ti.i32,
    bricks: ti.i32,
    firsts: I32s,
    nodes: ti.i32,
    links: I32s,
    sizes: I32s,
    records: I32s,
) -> None:
    """Write the means of the nodes ``level`` above the bricks, from the level below."""
    ti.loop_config(block_dim=ti.static(block_size(512)))
    for brick in range(bricks):
        node = firsts[brick] + level
        if node < firsts[brick + 1]:
            total, children = vec6(0.0), 0
            child = links[LINK_WIDTH * node + FIRST_CHILD]
            while child != NO_NODE:
                start = 8 * lane_start(sizes, nodes, 2, child + 1) - 6
                for i in ti.static(range(6)):
                    total[i] += ti.bit_cast(records[start + i], ti.f32)
                children += 1
                child = links[LINK_WIDTH * child + NEXT_SIBLING]
            _put_record(records, lane_start(sizes, nodes, 2, node), 0, _mean(total, children))
